"""`hybrid`: which stage runs, when it ends, and what follows it."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid import cloud, colony, probe
from jaxfly._algorithms.hybrid.cloud import Cloud, Samples
from jaxfly._algorithms.hybrid.colony import Colony
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, when
from jaxfly.parts import Algorithm, Context, Proposal, random

PROBE, SCOUT, WIDE, COLONY = range(4)

_ROOM_FOR_GLOBAL = 1000  # evaluations per variable
_LONGEST_COLONY = 2500  # evaluations per variable
_HOPELESS = 10  # ranges of a batch's values, behind the best
_CONTRACTING, _SETTLED, _COLLAPSED = 0.05, 1e-3, 1e-5  # spreads of a batch, in widths
_MOST_BATCHES_IN_CLOUD = 8
_MOST_NUMBERS_HELD = 2**18


class Memory(Node):
    swarm: Swarm
    best: Swarm
    best_spread: Array  # of the batch that found it, which tells how well polished it is
    stage: Array
    age: Array
    next_global: Array
    cloud: Cloud
    samples: Samples
    colony: Colony
    members: Swarm


class Hybrid(Algorithm):
    """See `jaxfly.hybrid`. A `pop_size` of 0 stands for the default."""

    def for_dimension(self, dim: int) -> Self:
        return self.replace(pop_size=self.pop_size or 4 + int(3 * math.log(max(dim, 2))))

    def stored(self, dim: int) -> int:
        matrix = dim**2 if dim <= cloud.MOST_VARIABLES_WITH_MATRIX else 0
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
            jax.tree.map(
                lambda leaf, rows=rows: jnp.ones((rows, *leaf.shape[1:]), leaf.dtype), swarm
            )
            for rows in self._capacities(d)
        )
        return Memory(
            swarm=swarm,
            best=best,
            best_spread=jnp.ones((), best.x.dtype),
            stage=jnp.int32(PROBE),
            age=zero,
            next_global=jnp.int32(WIDE),
            cloud=cloud.around(best.x, 0, cloud.round_shape(best.x), n, best.score),
            samples=Samples(held.x, held.score, jnp.zeros(len(held.x), jnp.int32), zero),
            colony=colony.found(len(members.x), n, context.horizon),
            members=members,
        )

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        n, stage = self.pop_size, memory.stage
        normal_key, fly_key = random.split(key)
        z = random.normal(normal_key, memory.swarm.x.shape).astype(memory.swarm.x.dtype)

        def fly(_: tuple[Array, colony.Settings]) -> tuple[Array, colony.Settings]:
            x, tried = colony.fly(fly_key, memory.colony, memory.members, n, context)
            fresh = random.in_box(normal_key, context.lower, context.upper, n)
            return select(colony.is_filling(memory.colony, memory.age + 1, n), fresh, x), tried

        x = cloud.sample(memory.cloud, z, context)
        x = when(stage == PROBE, lambda _: probe.points(memory.swarm, z > 0), x)
        x, tried = when(stage == COLONY, fly, (x, colony.Settings(z[:, 0], z[:, 0])))
        return Proposal.whole(x, note=(z, tried))

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        (z, tried), batch, stage = proposal.note, Swarm(proposal.x, score), memory.stage
        leader, age = batch.brightest, memory.age + 1
        leads = rank.brighter(leader.score, memory.best.score)
        # Coordinate-wise moves suit separable objectives, and a colony copes best with constraints.
        colony_first = probe.is_separable(memory.swarm.score, score) | (score.violation > 0).any()
        in_cloud = (stage == SCOUT) | (stage == WIDE)
        shaped, samples = when(
            in_cloud,
            lambda held: self._feed_cloud(*held, z, score, context),
            (memory.cloud, memory.samples),
        )
        settled, members = when(
            stage == COLONY,
            lambda held: colony.learn(*held, batch, tried, age),
            (memory.colony, memory.members),
        )
        memory = Memory(
            swarm=proposal.into(memory.swarm, score),
            best=select(leads, leader, memory.best),
            best_spread=jnp.where(leads, _spread(batch, context), memory.best_spread),
            stage=stage,
            age=age,
            next_global=jnp.where((stage == PROBE) & colony_first, COLONY, memory.next_global),
            cloud=shaped,
            samples=samples,
            colony=settled,
            members=members,
        )
        return when(
            self._is_over(memory, context), lambda m: self._move_on(key, m, context), memory
        )

    def info(self, memory: Memory) -> dict[str, Array]:
        return {"stage": memory.stage}

    def _feed_cloud(
        self, shaped: Cloud, samples: Samples, z: Array, score: Score, context: Context
    ) -> tuple[Cloud, Samples]:
        samples = cloud.collect(samples, z, score)
        # A wide cloud narrows as the budget runs out, so that it still converges.
        quota = jnp.minimum(shaped.quota, self._quota(3 * _left(context), samples))
        learnt = cloud.learn(shaped, samples, context).replace(quota=quota)
        full = samples.count >= shaped.quota
        return select(full, learnt, shaped), samples.replace(
            count=jnp.where(full, 0, samples.count)
        )

    def _quota(self, generations: Array, samples: Samples) -> Array:
        """The largest cloud that can make the `80 * sqrt(d)` updates that converging takes."""
        capacity, d = samples.z.shape
        batches = jnp.round(generations / (80 * math.sqrt(d)))
        return self.pop_size * jnp.clip(batches, 1, capacity // self.pop_size).astype(jnp.int32)

    def _has_room(self, context: Context) -> Array:
        return _left(context) * self.pop_size > _ROOM_FOR_GLOBAL * float(len(context.lower))

    def _is_over(self, memory: Memory, context: Context) -> Array:
        (n, d), stage, values = memory.swarm.x.shape, memory.stage, memory.swarm.score.value
        best, shaped = memory.best.score, memory.cloud
        spread = _spread(memory.swarm, context)
        behind = values.min() - best.value > _HOPELESS * jnp.ptp(values)
        outclassed = behind & (best.violation == 0) & (spread < _CONTRACTING)
        # Settled without beating a point that is already far better polished.
        retracing = (spread < _SETTLED) & (memory.best_spread < spread / 30)

        patience = jnp.where(stage == WIDE, 3, 1.2) * (10 + 30 * d / n)
        overstayed = self._has_room(context) & (memory.age > 3 * _left(context))
        cloud_is_over = (shaped.idle > patience) | ~(shaped.size > 1e-20) | overstayed
        colony_is_over = (memory.age >= memory.colony.lifetime) | (spread < _COLLAPSED)
        return (
            (stage == PROBE)
            | outclassed
            | retracing
            | jnp.where(stage == COLONY, colony_is_over, cloud_is_over)
        )

    def _move_on(self, key: Array, memory: Memory, context: Context) -> Memory:
        (n, d), ended = memory.swarm.x.shape, memory.stage
        after_cloud = (ended == SCOUT) | (ended == WIDE)
        stage = jnp.where(after_cloud & self._has_room(context), memory.next_global, SCOUT)
        centre, size = _next_cloud(key, memory, stage, context)
        quota = jnp.where(stage == WIDE, self._quota(_left(context), memory.samples), n)
        lifetime = jnp.minimum(0.85 * _left(context), _LONGEST_COLONY * d / n)
        return memory.replace(
            stage=stage,
            age=jnp.int32(0),
            next_global=jnp.where(stage == SCOUT, memory.next_global, WIDE + COLONY - stage),
            cloud=cloud.around(centre, size, cloud.round_shape(centre), quota, memory.best.score),
            samples=memory.samples.replace(count=jnp.int32(0)),
            colony=colony.found(len(memory.members.x), n, lifetime),
        )


def _next_cloud(key: Array, memory: Memory, stage: Array, context: Context) -> tuple[Array, Array]:
    """The centre and size that a cloud starts with. The fractions were tuned on BBOB."""
    best, d = memory.best.x, len(context.lower)
    # With many variables, only a small step can improve on the centre.
    broad = jnp.asarray(min(0.15, 1.2 / math.sqrt(d)), best.dtype)
    shares = random.uniform(key, (d + 2,))
    jitter, anywhere = (
        5 ** (shares[1] - 0.5),
        context.lower + context.width * (0.1 + 0.8 * shares[2:]),
    )
    alive = jnp.arange(len(memory.members.x)) < memory.colony.size
    champion = memory.members.x[rank.brightest(memory.members.score, alive)]

    start = select(shares[0] < 0.25, (best, broad / 12 * jitter), (anywhere, broad / 2 * jitter))
    start = select(memory.stage == PROBE, (best, broad), start)
    start = select(memory.stage == COLONY, (champion, _spread(memory.swarm, context) / 2), start)
    return select(stage == WIDE, (best, 0.8 * broad), start)


def _left(context: Context) -> Array:
    return context.horizon - context.t


def _spread(batch: Swarm, context: Context) -> Array:
    """The root mean square distance from the first member, in widths."""
    offsets = (batch.x - batch.x[:1]) / jnp.where(context.width > 0, context.width, 1)[None]
    return jnp.sqrt(jnp.mean(offsets**2))
