"""FA and IFA with the same cooling and the same elitism. The paper prints neither."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

import jaxfly
from jaxfly import parts
from jaxfly.parts import Context, Proposal, Score, Swarm

# The nearest to Table II of those that `python -m experiments.readings level` tries.
FALLS_BY, ELITES = 9000, 0


class Kept(parts.Node):
    inner: Any
    before: Swarm  # as the generation found it


class Elitism(parts.Algorithm):
    """After each generation of `inner`, the previous `elites` best replace the worst."""

    inner: parts.Algorithm
    elites: int

    @property
    def steps(self) -> int:
        return self.inner.steps

    @property
    def evals_per_generation(self) -> float:
        return self.inner.evals_per_generation

    def for_dimension(self, dim: int) -> Self:
        return self.replace(inner=self.inner.for_dimension(dim))

    def init(self, key: Array, swarm: Swarm, context: Context) -> Kept:
        return Kept(self.inner.init(key, swarm, context), swarm)

    def swarm(self, memory: Kept) -> Swarm:
        return memory.inner.swarm

    def propose(self, key: Array, memory: Kept, context: Context) -> Proposal:
        return self.inner.propose(key, memory.inner, context)

    def update(
        self, key: Array, memory: Kept, proposal: Proposal, score: Score, context: Context
    ) -> Kept:
        inner = self.inner.update(key, memory.inner, proposal, score, context)
        from_bottom = jnp.argsort(jnp.argsort(-inner.swarm.score.value))
        places = jnp.argsort(memory.before.score.value)[from_bottom]
        elite = jax.tree.map(lambda leaf: leaf[places], memory.before)
        swarm = Proposal(elite.x, from_bottom < self.elites).into(inner.swarm, elite.score)
        return jax.lax.cond(
            context.step == self.steps - 1,
            lambda: Kept(inner.replace(swarm=swarm), swarm),
            lambda: Kept(inner, memory.before),
        )


def level(
    pop_size: int = 50,
    *,
    kind: str,
    falls_by: float = FALLS_BY,
    elites: int = ELITES,
    beta_min: float = 0.2,
) -> parts.Algorithm:
    """`kind` is `"ifa"`, or `"safa"` for the FA that it builds on."""
    alpha = parts.Cooling(0.5, shrink=1 / falls_by)
    firefly = getattr(jaxfly, kind)(pop_size, alpha=alpha, beta_min=beta_min)
    return Elitism(pop_size, firefly, elites)
