"""`hybrid`'s two steps: each hands its batch to the stage that is running."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es import cloud
from jaxfly._algorithms.cma_es.cloud import Cloud, Samples
from jaxfly._algorithms.hybrid import averaging, clouds, colony, errands, grid, plan, probe
from jaxfly._algorithms.hybrid.memory import (
    AVERAGE,
    COLONY,
    DESCENT,
    GRID,
    PROBE,
    SCOUT,
    WIDE,
    Memory,
    left,
    quota,
    spread,
)
from jaxfly._algorithms.sqp import Descending, descent
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, take, when
from jaxfly.parts import Context, Proposal, random

_MOST_BATCHES_IN_CLOUD = 8
_MOST_NUMBERS_HELD = 2**18
_FINISHED = -1  # the age of a grid that has no points left


class Hybrid(Descending):
    """See `jaxfly.hybrid`."""

    def stored(self, dim: int) -> int:
        # Studies split their runs by this number, so changing it would orphan stored results.
        matrix = dim**2 if dim <= clouds.MOST_VARIABLES_WITH_MATRIX else 0
        return (self.pop_size + sum(self._capacities(dim))) * (dim + 2) + matrix

    def _capacities(self, dim: int) -> tuple[int, int]:
        """How many points the cloud and the colony can hold: whole batches, within memory."""
        n = self.pop_size
        affordable = _MOST_NUMBERS_HELD // (n * dim)
        wanted = math.ceil(min(max(10 * dim, 60), 400) / n)
        return n * max(1, min(_MOST_BATCHES_IN_CLOUD, affordable)), n * max(
            2, min(wanted, affordable)
        )

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        (n, d), best, zero = swarm.x.shape, swarm.brightest, jnp.int32(0)
        held, members = (
            jax.tree.map(lambda leaf, rows=rows: jnp.concatenate([leaf] * (rows // n)), swarm)
            for rows in self._capacities(d)
        )
        _, unit = descent.origin(swarm, context)
        reach = jnp.where(context.width > 0, jnp.minimum(100 * unit / context.width, 1), 0)
        stage, errand = jnp.int32(PROBE), None
        if d <= clouds.MOST_VARIABLES_WITH_MATRIX:
            errand = errands.first(swarm, context)
            stage = jnp.where(errand.descent.is_over, stage, DESCENT)
        if context.discrete is not None and not context.noisy:
            stage = jnp.where(grid.fits(n, context), GRID, stage)
        return Memory(
            swarm=swarm,
            best=best,
            best_spread=jnp.ones((), best.x.dtype),
            stage=stage,
            age=zero,
            next_global=jnp.int32(WIDE),
            cloud=cloud.around(best.x, 0, clouds.upright(reach), n, best.score),
            samples=Samples(held.x, held.score, jnp.zeros(len(held.x), jnp.int32), zero),
            colony=colony.found(len(members.x), n, context.horizon, best.score),
            members=members,
            reach=reach,
            errand=errand,
            average=averaging.blank(best),
        )

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        n, stage, errand = self.pop_size, memory.stage, memory.errand
        normal_key, fly_key = random.split(key)
        like, first_swarm = memory.swarm.x, take(memory.members, slice(n))

        def draw(_: tuple[Array, Array]) -> tuple[Array, Array]:
            z = random.normal(normal_key, like.shape).astype(like.dtype)
            return cloud.sample(memory.cloud, z, context), z

        def fly(_: tuple[Array, colony.Settings]) -> tuple[Array, colony.Settings]:
            x, tried = colony.fly(fly_key, memory.colony, memory.members, n, context)
            fresh = random.in_box(normal_key, context.lower, context.upper, n, context.discrete)
            return select(colony.is_filling(memory.colony, memory.age + 1, n), fresh, x), tried

        x, z = when(_has_cloud(stage) | (stage == PROBE), draw, (like, like))
        x = when(stage == PROBE, lambda _: probe.points(first_swarm, z > 0), x)
        x, tried = when(stage == COLONY, fly, (x, colony.Settings(z[:, 0], z[:, 0])))
        batch, measuring = (x, jnp.ones(n, bool)), None
        if errand is not None:
            batch = when(
                stage == DESCENT, lambda _: descent.propose(errand.descent, n, context), batch
            )
        if context.discrete is not None:
            batch = when(
                stage == GRID, lambda _: grid.points(memory.age, first_swarm.x, context), batch
            )
        if context.noisy:
            measuring = averaging.is_measuring(context)
            batch = select(
                measuring,
                (averaging.recommendation(memory.average, memory.best)[None], jnp.ones(n, bool)),
                batch,
            )
        return Proposal(*batch, note=(z, tried), recommends=measuring)

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        learnt = self._learn(memory, proposal, score, context)
        learnt = plan.move_on_if_over(key, learnt, context)
        if proposal.recommends is None:
            return learnt
        average = averaging.measured(memory.average, Swarm(proposal.x, score), memory.best, context)
        return select(proposal.recommends, memory.replace(average=average), learnt)

    def is_finished(self, memory: Memory) -> Array:
        return memory.age == _FINISHED

    def info(self, memory: Memory) -> dict[str, Array]:
        return {"stage": memory.stage}

    def _learn(self, memory: Memory, proposal: Proposal, score: Score, context: Context) -> Memory:
        (z, tried), batch, stage = proposal.note, Swarm(proposal.x, score), memory.stage
        n, leader, age = self.pop_size, batch.brightest, memory.age + 1
        leads = rank.brighter(leader.score, memory.best.score)
        next_global = when(
            stage == PROBE,
            lambda _: _first_global(take(memory.members.score, slice(n)), score),
            memory.next_global,
        )
        shaped, samples = when(
            _has_cloud(stage),
            lambda held: _feed_cloud(*held, z, score, quota(3 * left(context), memory), context),
            (memory.cloud, memory.samples),
        )
        settled, members = when(
            stage == COLONY,
            lambda held: colony.learn(*held, batch, tried, age),
            (memory.colony, memory.members),
        )
        errand, average = memory.errand, memory.average
        best_spread = jnp.where(leads, spread(batch, context), memory.best_spread)
        if errand is not None:
            descends = stage == DESCENT
            errand = errands.learn(errand, descends, proposal, score, context)
            polished = errands.has_polished(errand, memory.best.score)
            best_spread = jnp.where(descends & leads, 1, best_spread)
            best_spread = jnp.where(descends & polished, 0, best_spread)
        if context.noisy:
            followed = averaging.follow(average, shaped, score)
            average, shaped = select(stage == AVERAGE, followed, (average, shaped))
        if context.discrete is not None:
            age = jnp.where((stage == GRID) & (age * n >= grid.size(context)), _FINISHED, age)
        return memory.replace(
            swarm=proposal.into(memory.swarm, score),
            best=select(leads, leader, memory.best),
            best_spread=best_spread,
            age=age,
            next_global=next_global,
            cloud=shaped,
            samples=samples,
            colony=settled,
            members=members,
            errand=errand,
            average=average,
        )


def _first_global(before: Score, probed: Score) -> Array:
    """Coordinate-wise moves suit separable objectives, and a colony copes best with constraints."""
    colony_first = probe.is_separable(before, probed) | (probed.violation > 0).any()
    return jnp.where(colony_first, COLONY, jnp.int32(WIDE))


def _has_cloud(stage: Array) -> Array:
    return (stage == SCOUT) | (stage == WIDE) | (stage == AVERAGE)


def _feed_cloud(
    shaped: Cloud, samples: Samples, z: Array, score: Score, most: Array, context: Context
) -> tuple[Cloud, Samples]:
    """A wide cloud narrows to `most` points as the budget runs out, so that it still converges."""
    samples = cloud.collect(samples, z, score, shaped.allowance)
    full = samples.count >= shaped.quota
    learnt = when(
        full,
        lambda old: clouds.learn(old, samples, context).replace(quota=jnp.minimum(old.quota, most)),
        shaped,
    )
    return learnt, samples.replace(count=jnp.where(full, 0, samples.count))
