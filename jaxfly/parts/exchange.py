"""The exchange among the brightest fireflies of Wang et al. 2014."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, static, take
from jaxfly.parts import random
from jaxfly.parts.contract import Algorithm, Context, Proposal
from jaxfly.parts.firefly import Firefly, FireflyMemory
from jaxfly.parts.noise import levy_noise

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class TopExchange(Algorithm):
    """Before each generation of `firefly`, each of its `top` brightest pairs with one of them.

    A pair makes the point `1 / 1.618` of the way from the dimmer to the brighter, or half way on
    a tie. A firefly paired with itself makes a Levy step of size `levy_step / t^2`. Each new point
    replaces a randomly chosen firefly if it is brighter.
    """

    firefly: Firefly
    top: int = static()
    levy_step: float = 1.0

    @property
    def steps(self) -> int:
        return 1 + self.firefly.steps

    @property
    def evals_per_generation(self) -> float:
        return self.top + self.firefly.evals_per_generation

    def for_dimension(self, dim: int) -> Self:
        return self.replace(firefly=self.firefly.for_dimension(dim))

    def footprint(self, dim: int) -> int:
        return self.firefly.footprint(dim)

    def init(self, key: Array, swarm: Swarm, context: Context) -> FireflyMemory:
        return self.firefly.init(key, swarm, context)

    def propose(self, key: Array, memory: FireflyMemory, context: Context) -> Proposal:
        return lax.cond(
            context.step == 0,
            lambda: self._pair_up(key, memory.swarm, context),
            lambda: self.firefly.propose(key, memory, context.replace(step=context.step - 1)),
        )

    def update(
        self, key: Array, memory: FireflyMemory, proposal: Proposal, score: Score, context: Context
    ) -> FireflyMemory:
        inner = context.replace(step=context.step - 1)
        return lax.cond(
            context.step == 0,
            lambda: memory.replace(
                swarm=self._replace(key, memory.swarm, Swarm(proposal.x, score))
            ),
            lambda: self.firefly.update(key, memory, proposal, score, inner),
        )

    def info(self, memory: FireflyMemory) -> dict[str, Array]:
        return self.firefly.info(memory)

    def _pair_up(self, key: Array, swarm: Swarm, context: Context) -> Proposal:
        partner_key, levy_key = random.split(key)
        own = jnp.arange(self.top)
        partner = random.below(random.uniform(partner_key, own.shape), self.top)
        order = rank.order(swarm.score)
        bright = take(swarm, order[jnp.minimum(own, partner)])
        dim = take(swarm, order[jnp.maximum(own, partner)])

        gap = bright.x - dim.x
        between = dim.x + select(
            rank.brighter(bright.score, dim.score), gap / _GOLDEN_RATIO, gap / 2
        )
        size = self.levy_step / context.t.astype(gap.dtype) ** 2
        new = select(own == partner, dim.x + size * levy_noise(levy_key, gap.shape), between)
        live = jnp.arange(self.pop_size) < self.top
        return Proposal(swarm.x.at[: self.top].set(new), live, note=jnp.array(False))

    def _replace(self, key: Array, swarm: Swarm, batch: Swarm) -> Swarm:
        """Where several new points pick one firefly the brightest wins, as it would in turn."""
        new = take(batch, slice(self.top))
        picked = random.below(random.uniform(key, (self.top,)), self.pop_size)
        places = jnp.full(self.pop_size, self.top, jnp.int32).at[picked].min(rank.ranks(new.score))
        rival = take(new, rank.order(new.score)[jnp.minimum(places, self.top - 1)])
        return select((places < self.top) & rank.brighter(rival.score, swarm.score), rival, swarm)
