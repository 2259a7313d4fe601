"""The search behind `least_squares`: lanes of Gauss-Newton steps side by side, and a cloud."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import Samples, around
from jaxfly._algorithms.fitting import plan
from jaxfly._algorithms.fitting.memory import Lane, Memory, Tally
from jaxfly._algorithms.hybrid.kinds import with_limits
from jaxfly._algorithms.hybrid.kinds.cloud import Scout, upright
from jaxfly._algorithms.hybrid.kinds.gauss_newton import GaussNewton
from jaxfly._algorithms.sqp import Descending, descent
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.squares import Loss, Model
from jaxfly._core.tree import select, static, take, when
from jaxfly.parts import Context, Proposal, random

_FEWEST_LANES, _CLOUD_BATCHES = 2, 4
_LOG_SPREADS = (3, 1, 0)


class Fitting(Descending):
    """`pop_size` is first the rows wanted, and then whole lanes of `lane_rows`."""

    loss: Loss
    fills: bool = static(default=False)  # whether other lanes work beside the descent from x0
    lane_rows: int = static(default=0)

    @property
    def ignores_fixed(self) -> bool:
        return True

    @property
    def lanes(self) -> int:
        return self.pop_size // self.lane_rows

    @property
    def reserve(self) -> int:
        """The evaluations that the standard errors take."""
        return 2 * self.lane_rows - 1

    def for_dimension(self, dim: int) -> Self:
        lanes = max(_FEWEST_LANES, self.pop_size // (dim + 1))
        return self.replace(pop_size=lanes * (dim + 1), lane_rows=dim + 1)

    def stored(self, dim: int) -> int:
        return (3 + _CLOUD_BATCHES) * self.pop_size * (dim + 2)

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        (n, d), best, zero = swarm.x.shape, swarm.brightest, jnp.int32(0)
        index, unit = descent.origin(swarm, context)
        opening, has_x0 = GaussNewton.start(swarm.x[index], unit, context), index < context.starts
        lane = Lane(opening, plan.sampling_rounds(d, 0), plan.nowhere(best), jnp.bool_(True))
        first = select(has_x0, lane.replace(wait=zero), lane.replace(lowest=best))
        held = take(swarm, jnp.arange(_CLOUD_BATCHES * n) % n)
        room = Samples(held.x, held.score, jnp.zeros(len(held.x), jnp.int32), zero)
        cloud, none = around(best.x, 0, upright(unit), n, best.score), jnp.zeros((), unit.dtype)
        return Memory(
            swarm=swarm,
            best=best,
            gauge=opening.at.gauge,
            eps=jnp.ones_like(best.score.value),
            lanes=jax.tree.map(lambda a, b: jnp.stack([a] + [b] * (self.lanes - 1)), first, lane),
            tally=Tally(plan.nowhere(best), jnp.bool_(False), none, none),
            scout=Scout.start(cloud, none, room),
            is_scouting=jnp.bool_(False),
            credit=zero,
            is_opening=has_x0 & (not self.fills),
            is_done=jnp.bool_(False),
        )

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        """The note is the cloud's, and which samples owe nothing to the best point."""
        (n, d), scene, lanes = memory.swarm.x.shape, memory.scene(context), memory.lanes
        steps = jax.vmap(lambda it: it.propose(key, d + 1, scene, context))(lanes.descent)
        samples, is_fresh = _samples(key, memory, context)
        descends = jnp.repeat(lanes.wait == 0, d + 1)
        x = select(descends, steps.x.reshape(n, d), samples)
        batch = Proposal(x, jnp.where(descends, steps.live.ravel(), ~memory.is_opening), x)
        batch = when(
            memory.is_scouting, lambda _: memory.scout.propose(key, n, scene, context), batch
        )
        return batch.replace(note=(batch.note, is_fresh))

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        (draws, is_fresh), scene, scouts = proposal.note, memory.scene(context), memory.is_scouting

        # Close to an exact fit, even float64's residuals have few digits.
        eps = jnp.minimum(memory.eps, context.model.eps.min())

        def learn(lane: Lane, model: Model, *rows: Any) -> Lane:
            own, score, values, is_fresh = rows
            told = with_limits(context, values).replace(model=model._replace(eps=eps))
            counts = own.live & (is_fresh | (lane.wait == 0)) & ~scouts
            leader = take(Swarm(own.x, score), rank.brightest(score, counts))
            leads = counts.any() & rank.brighter(leader.score, lane.lowest.score)
            learnt = lane.descent.learn(own, score, scene, told)
            return lane.replace(
                descent=select((lane.wait == 0) & ~scouts, learnt, lane.descent),
                lowest=select(leads, leader, lane.lowest),
            )

        by_lane = jax.tree.map(
            lambda leaf: leaf.reshape(self.lanes, self.lane_rows, *leaf.shape[1:]),
            (proposal.replace(note=None), score, context.constraints.values, is_fresh),
        )
        lanes, leader = (
            jax.vmap(learn)(memory.lanes, context.model, *by_lane),
            Swarm(proposal.x, score).brightest,
        )
        best = select(rank.brighter(leader.score, memory.best.score), leader, memory.best)
        holds_best = (lanes.wait == 0) & ~rank.brighter(take(best.score, None), lanes.lowest.score)
        gauge = take(lanes.descent.at.gauge, jnp.argmax(holds_best))
        flown = proposal.replace(note=draws)
        learnt = memory.replace(
            swarm=proposal.into(memory.swarm, score),
            best=best,
            eps=eps,
            gauge=select(holds_best.any(), gauge, memory.gauge),
            lanes=lanes,
            scout=when(scouts, lambda it: it.learn(flown, score, scene, context), memory.scout),
        )
        return plan.moved_on(key, learnt, context)

    def is_finished(self, memory: Memory) -> Array:
        return memory.is_done

    def info(self, memory: Memory) -> dict[str, Array]:
        return {"agreed": memory.tally.agreed, "others": memory.tally.others}


def _samples(key: Array, memory: Memory, context: Context) -> tuple[Array, Array]:
    """Anywhere. Once starts disagree, half move one coordinate of the best, as for a frequency."""
    (n, d), row = memory.swarm.x.shape, jnp.arange(len(memory.swarm.x))
    x = random.in_box(key, context.lower, context.upper, n, context.discrete)
    x = jax.vmap(context.space.scatter)(x)
    if context.space.is_sinh is not False:
        x = _rescaled(random.fold_in(key, 1), x, memory, context)
    is_fresh = (row % 2 == 0) | (memory.tally.others == 0)
    moves = ((row // 2 + context.t) % d)[:, None] == jnp.arange(d)[None]
    return jnp.where(is_fresh[:, None] | moves, x, memory.best.x[None]), is_fresh


def _rescaled(key: Array, x: Array, memory: Memory, context: Context) -> Array:
    """An open parameter's `x0` is often off by a factor. Two starts in three try such factors."""
    space, starts = context.space, (memory.tally.agreed + memory.tally.others).astype(jnp.int32)
    centre = space.outward(jnp.zeros_like(x[0]))
    spread = jnp.array(_LOG_SPREADS, x.dtype)[starts % len(_LOG_SPREADS)]
    factors = jnp.exp(spread * random.normal(key, (len(x), len(centre))).astype(x.dtype))
    scaled = jax.vmap(space.inward)(centre[None] * factors)
    return jnp.where(jnp.asarray(space.is_sinh)[None] & (scaled != 0) & (spread > 0), scaled, x)
