"""A Gaussian cloud that gathers its points over several batches, and makes each one count.

This is CMA-ES in the matrix-adaptation form of Beyer & Sendhoff 2017, which needs no decomposition.
Its rates are tuned, not Hansen's: the rank-mu rate has 2.4 for his 2, the size path has
`d + mu + 3` for his `d + mu + 5`, and the negative weights lack his cap.
"""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es import cloud
from jaxfly._algorithms.cma_es.cloud import Cloud, Samples, Tuning
from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._core import rank
from jaxfly._core.rank import Score
from jaxfly._core.tree import dot, select, take, when
from jaxfly.parts import Context, Proposal, random

MOST_VARIABLES_WITH_MATRIX = 100
MOST_BATCHES = 8  # in a cloud, as a multiple of those in the smallest
_TUNING = Tuning(rank_many=2.4, size_path=3, caps_negative=False)
_LARGEST_SIZE = 0.5
_FLAT_PENALTY = 10


class Scout(Kind):
    cloud: Cloud
    samples: Samples
    patience: Array  # updates without a record

    @classmethod
    def start(cls, shaped: Cloud, patience: Array, room: Samples) -> Self:
        return cls(shaped, room.replace(count=jnp.int32(0)), patience)

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        centre = self.cloud.centre
        z = random.normal(random.split(key)[0], (rows, len(centre))).astype(centre.dtype)
        return Proposal.whole(cloud.sample(self.cloud, z, context), z)

    def blank_note(self, x: Array) -> Array:
        return x

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        """A large cloud narrows as the budget runs out, so that it still converges."""
        samples = cloud.collect(self.samples, proposal.note, score, self.cloud.allowance)
        is_full, most = (
            samples.count >= self.cloud.quota,
            self.quota(3 * scene.left, len(proposal.x)),
        )

        def updated(old: Cloud) -> Cloud:
            return _updated(old, samples, context).replace(quota=jnp.minimum(old.quota, most))

        samples_left = samples.replace(count=jnp.where(is_full, 0, samples.count))
        return self.replace(cloud=when(is_full, updated, self.cloud), samples=samples_left)

    def is_over(self, scene: Scene, context: Context) -> Array:
        return (self.cloud.idle > self.patience) | has_vanished(self.cloud.size)

    def quota(self, rounds: Array, rows: int) -> Array:
        """The largest cloud that can make the `80 * sqrt(d)` updates that converging takes."""
        capacity, d = self.samples.z.shape
        batches, fewest = jnp.round(rounds / (80 * math.sqrt(d))), capacity // rows // MOST_BATCHES
        return rows * jnp.clip(batches, max(1, fewest), capacity // rows).astype(jnp.int32)


def has_vanished(size: Array) -> Array:
    return ~(size > min(float(jnp.finfo(size.dtype).eps) ** 2.5, 1e-20))


def kept_near_box(centre: Array, deviation: Array, context: Context) -> Array:
    """It may leave by one deviation: enough to settle on a wall, and not to get lost."""
    return jnp.clip(centre, context.lower - deviation, context.upper + deviation)


def followed_allowance(allowance: Array, score: Score, counts: Array, quartile: Score) -> Array:
    """It moves towards the violation that a third of the points stay within."""
    is_tight = 3 * jnp.sum(counts & (score.violation <= allowance)) < counts.sum()
    moved = jnp.where(is_tight, jnp.maximum(quartile.violation, allowance), allowance / 2)
    return jnp.where(moved < jnp.inf, moved, 0)


def first_reach(unit: Array, context: Context) -> Array:
    """The share of each width that a first cloud covers, less where `x0` is far below the box."""
    return jnp.where(context.width > 0, jnp.minimum(100 * unit / context.width, 1), 0)


def upright(reach: Array) -> Array:
    """The shape with this reach along each axis."""
    return jnp.diag(reach) if len(reach) <= MOST_VARIABLES_WITH_MATRIX else reach


def _updated(old: Cloud, samples: Samples, context: Context) -> Cloud:
    """Move, stretch and resize the cloud towards the better half of its samples."""
    lesson, d = cloud.lesson(old, samples, _TUNING), len(old.centre)
    if old.shape.ndim == 1:
        shape = old.shape * jnp.exp((lesson.stretch - lesson.fade) / 2)
        step = old.shape * lesson.shift
    else:
        shape = (1 - lesson.fade / 2) * old.shape + dot(old.shape, lesson.stretch) / 2
        step = dot(old.shape, lesson.shift)
    reach = jnp.linalg.norm(shape.reshape(d, -1), axis=1)
    scale = jnp.sqrt(jnp.mean(reach**2))

    unit = context.width * old.size
    first, quartile, median = (take(cloud.landmarks(samples), index) for index in range(3))
    improved = rank.brighter(quartile, old.record)
    waited = jnp.where(rank.brighter(first, median), 1, _FLAT_PENALTY)
    return old.replace(
        allowance=followed_allowance(old.allowance, samples.score, samples.held, quartile),
        centre=kept_near_box(old.centre + unit * step, unit * reach, context),
        size=jnp.minimum(old.size * scale * lesson.growth, _LARGEST_SIZE),
        shape=shape / scale,
        size_path=lesson.size_path,
        shape_path=lesson.shape_path,
        record=select(improved, quartile, old.record),
        idle=jnp.where(improved, 0, old.idle + waited),
    )
