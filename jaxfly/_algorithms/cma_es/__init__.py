"""CMA-ES with restarts that double its population."""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfly._algorithms.cma_es import cloud
from jaxfly._algorithms.cma_es.cloud import Cloud, Lesson, Samples, Tuning
from jaxfly._core import checks, rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, dot, select, take, when
from jaxfly.parts import Algorithm, Context, Proposal, random

_TIERS = (2, 16, 128)  # batches: an update works on the fewest rows that hold its population
_MOST_NUMBERS_HELD = 2**22
_MARGIN = 0.05  # of the width, in which the mirror at a wall is rounded off
_FLAT, _TINY, _WORST_CONDITION = 1e-12, 1e-12, 1e14


class Attempt(Node):
    """A run between restarts. Its best values have lain in `low` to `high` for `calm` updates."""

    cloud: Cloud
    updates: Array
    calm: Array
    low: Array
    high: Array


class Memory(Node):
    swarm: Swarm
    attempt: Attempt
    samples: Samples


class CmaEs(Algorithm):
    """See `jaxfly.cma_es`."""

    sigma: float

    @property
    def branches(self) -> bool:
        return True

    def for_dimension(self, dim: int) -> Self:
        return self.replace(pop_size=self.pop_size or cloud.usual_population(dim))

    def stored(self, dim: int) -> int:
        return (self.pop_size + self._capacity(dim)) * (dim + 2) + dim**2

    def _capacity(self, dim: int) -> int:
        return self.pop_size * max(1, min(_TIERS[-1], _MOST_NUMBERS_HELD // (self.pop_size * dim)))

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        rows, d = self._capacity(len(context.lower)), len(context.lower)
        given = (jnp.arange(self.pop_size) < context.starts) | (context.starts == 0)
        attempt = self._begin(swarm.x[rank.brightest(swarm.score, given)], self.pop_size, swarm)
        score = jax.tree.map(lambda leaf: jnp.zeros(rows, leaf.dtype), swarm.score)
        return Memory(
            swarm, attempt, Samples(jnp.ones((rows, d), swarm.x.dtype), score, None, jnp.int32(0))
        )

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        z = random.normal(key, memory.swarm.x.shape).astype(memory.swarm.x.dtype)
        return Proposal.whole(_mirror(cloud.sample(memory.attempt.cloud, z, context), context), z)

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        samples = cloud.append(memory.samples, proposal.note, score)
        is_full = samples.count >= memory.attempt.cloud.quota

        def learn_or_restart(attempt: Attempt) -> Attempt:
            attempt = _learn(attempt, samples, self.pop_size, context)
            anywhere = context.lower + context.width * (
                0.1 + 0.8 * random.uniform(key, context.lower.shape)
            )
            doubled = jnp.minimum(2 * attempt.cloud.quota, len(samples.z))
            return select(
                _has_ended(attempt, context), self._begin(anywhere, doubled, memory.swarm), attempt
            )

        return Memory(
            proposal.into(memory.swarm, score),
            when(is_full, learn_or_restart, memory.attempt),
            samples.replace(count=jnp.where(is_full, 0, samples.count)),
        )

    def info(self, memory: Memory) -> dict[str, Array]:
        return {"sigma": memory.attempt.cloud.size, "population": memory.attempt.cloud.quota}

    def _begin(self, centre: Array, population: Array | int, like: Swarm) -> Attempt:
        round_shape, score = jnp.eye(len(centre), dtype=centre.dtype), take(like.score, 0)
        fresh = cloud.around(centre, self.sigma, round_shape, population, score)
        never = jnp.full_like(score.value, jnp.inf)
        return Attempt(fresh, jnp.int32(0), jnp.int32(0), never, never)


def _mirror(x: Array, context: Context) -> Array:
    """Fold all space into the box, smoothly, so that an optimum on a wall is a bowl too."""
    width, edge = context.width[None], 2 * _MARGIN
    beyond = (x - context.lower[None]) / jnp.where(width > 0, width, 1) + _MARGIN
    folded = 1 + edge - jnp.abs(beyond % (2 + 2 * edge) - 1 - edge)
    low = folded**2 / (2 * edge)
    high = 1 - (1 + edge - folded) ** 2 / (2 * edge)
    share = jnp.where(folded < edge, low, jnp.where(folded > 1, high, folded - _MARGIN))
    return jnp.where((beyond >= edge) & (beyond <= 1), x, context.lower[None] + width * share)


def _learn(attempt: Attempt, samples: Samples, n: int, context: Context) -> Attempt:
    old, updates = attempt.cloud, attempt.updates + 1

    def from_first(rows: int, _: object) -> tuple[Lesson, Score]:
        z, score = take((samples.z, samples.score), slice(rows))
        ranked = cloud.placed(Samples(z, score, None, samples.count))
        return cloud.lesson(old, ranked, Tuning(), updates), cloud.landmarks(ranked)

    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(functools.partial(from_first, n), None))
    tiers = sorted({min(n * batches, len(samples.z)) for batches in _TIERS})
    for fewer, rows in zip([0, *tiers], tiers, strict=False):
        fits = (samples.count > fewer) & (samples.count <= rows)
        found = when(fits, functools.partial(from_first, rows), found)
    lesson, (first, _, median, last) = found[0], (take(found[1], k) for k in range(4))

    # The covariance is `shape @ shape.T`, and is multiplied by `change @ change.T` in between.
    keep = (1 - lesson.fade + lesson.withheld) * jnp.eye(len(old.centre), dtype=old.centre.dtype)
    change = jnp.linalg.cholesky(keep + lesson.stretch)
    improved = rank.brighter(median, old.record)
    learnt = old.replace(
        centre=old.centre + context.width * old.size * dot(old.shape, lesson.shift),
        size=old.size * lesson.growth,
        shape=dot(old.shape, change),
        size_path=lesson.size_path,
        shape_path=solve_triangular(change, lesson.shape_path, lower=True),
        record=select(improved, median, old.record),
        idle=jnp.where(improved, 0, old.idle + 1),
    )
    low, high = jnp.minimum(attempt.low, first.level), jnp.maximum(attempt.high, first.level)
    is_calm = (low == high) | (jnp.maximum(high, last.level) - low < _FLAT)
    calm = select(is_calm, (attempt.calm + 1, low, high), (jnp.int32(0), first.level, first.level))
    return Attempt(learnt, updates, *calm)


def _has_ended(attempt: Attempt, context: Context) -> Array:
    now, d = attempt.cloud, len(context.lower)
    reach, axes = now.size * jnp.linalg.norm(now.shape, axis=1), jnp.abs(jnp.diag(now.shape))
    turnover = 30 * d / now.quota
    has_no_effect = (now.centre + 0.2 * context.width * reach == now.centre) & (context.width > 0)
    is_sound = (axes.max() < math.sqrt(_WORST_CONDITION) * axes.min()) & (reach.max() < 1e4)
    return (
        (attempt.calm >= 10 + turnover)
        | (now.idle >= 120 + turnover)
        | (reach.max() < _TINY)
        | has_no_effect.any()
        | ~is_sound
    )


def cma_es(pop_size: int | None = None, *, sigma: float = 0.2) -> Algorithm:
    """CMA-ES with Hansen's 2016 weights and rates, restarted as IPOP (Auger & Hansen 2005).

        x = m + sigma * N(0, C),   for a population of `pop_size`, by default 4 + 3 ln d

    `m` moves to a weighted mean of the better half. `C` learns from their steps and from the path
    of `m`, and unlearns the worse half's. `sigma` follows the length of that path; it starts as a
    share of each variable's width. `m` starts at `x0`, or at the best of the first swarm.

    It restarts anywhere, with twice the population, when its values are flat to 1e-12, its median
    stalls, its steps vanish or `C` is singular. A population is evaluated `pop_size` points to a
    generation, and stops doubling at 128 of those. `C` is kept as its Cholesky factor (Krause et
    al. 2016), and points outside the box are mirrored into it.
    """
    n = 0 if pop_size is None else checks.count("pop_size", pop_size, 4)
    return CmaEs(n, checks.number("sigma", sigma, 1e-12, 10))
