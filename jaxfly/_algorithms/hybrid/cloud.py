"""A Gaussian cloud that learns the landscape's shape.

This is CMA-ES with negative weights (Hansen 2016), in the matrix-adaptation form of Beyer &
Sendhoff 2017, which updates a root of the covariance and needs no decomposition. Its rates are
tuned, not Hansen's: the rank-mu rate has 2.4 for his 2, the size path has `d + mu + 3` for his
`d + mu + 5`, and the negative weights lack his cap of `1 + 2 mu_minus / (mu + 2)`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core import rank
from jaxfly._core.rank import Score
from jaxfly._core.tree import Node, dot, select, take
from jaxfly.parts import Context

MOST_VARIABLES_WITH_MATRIX = 100
_LARGEST_SIZE = 0.5
_FLAT_PENALTY = 10


class Samples(Node):
    """The standard normal draws since the last update, their scores, and their places so far."""

    z: Array
    score: Score
    place: Array
    count: Array


class Cloud(Node):
    """Points are `centre + width * size * shape @ z`. With many variables `shape` is a diagonal.

    It updates after `quota` points. `idle` counts updates since its upper quartile set `record`.
    Its `allowance` for violations follows its samples', so that it can slide along an equality.
    """

    centre: Array
    size: Array
    shape: Array
    size_path: Array
    shape_path: Array
    quota: Array
    record: Score
    idle: Array
    allowance: Array


def upright(reach: Array) -> Array:
    """The shape with this reach along each axis."""
    return jnp.diag(reach) if len(reach) <= MOST_VARIABLES_WITH_MATRIX else reach


def around(
    centre: Array, size: Array | float, shape: Array, quota: Array | int, like: Score
) -> Cloud:
    worst, still = jnp.full((), jnp.inf, like.value.dtype), jnp.zeros_like(centre)
    size = jnp.asarray(size, centre.dtype)
    record, strict = Score(worst, worst), jnp.zeros_like(worst)
    return Cloud(centre, size, shape, still, still, jnp.int32(quota), record, jnp.int32(0), strict)


def sample(cloud: Cloud, z: Array, context: Context) -> Array:
    steps = z * cloud.shape[None] if cloud.shape.ndim == 1 else dot(z, cloud.shape.T)
    return cloud.centre[None] + (context.width * cloud.size)[None] * steps


def collect(samples: Samples, z: Array, score: Score, allowance: Array) -> Samples:
    """Add a batch. Placing it among the rest now spares ranking them all at every update."""
    seats, count = jnp.arange(len(samples.z)), samples.count + len(z)

    def append(old: Any, new: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=samples.count, axis=0)
        return jax.tree.map(put, old, new)

    scores = append(samples.score, score)
    if len(z) > rank.MOST_FOR_PAIRS:
        empty = Score(jnp.inf, jnp.inf)  # type: ignore[arg-type]
        place = rank.ranks(select(seats < count, rank.allowing(scores, allowance), empty))
    else:
        new, old = rank.allowing(score, allowance), rank.allowing(samples.score, allowance)
        overtakes = rank.brighter(take(new, (slice(None), None)), take(old, None))
        behind = ((seats < samples.count)[None] & ~overtakes).sum(axis=1, dtype=jnp.int32)
        pushed_back = samples.place + overtakes.sum(axis=0, dtype=jnp.int32)
        place = append(pushed_back, rank.ranks(new) + behind)
    return Samples(append(samples.z, z), scores, place, count)


class _Rates(NamedTuple):
    size_path: Array
    damping: Array
    shape_path: Array
    rank_one: Array
    rank_many: Array
    negative: Array


def _rates(parents: Array, d: float) -> _Rates:
    """From the effective number of parents. A diagonal learns faster (Ros & Hansen 2008)."""
    speed = 1 if d <= MOST_VARIABLES_WITH_MATRIX else (d + 2) / 3
    size_path = (parents + 2) / (d + parents + 3)
    damping = 1 + size_path + 2 * jnp.maximum(0, jnp.sqrt((parents - 1) / (d + 1)) - 1)
    shape_path = (4 + parents / d) / (d + 4 + 2 * parents / d)
    one = speed * 2 / ((d + 1.3) ** 2 + parents)
    many = speed * 2.4 * (parents - 1.75 + 1 / parents) / ((d + 2) ** 2 + parents)
    many = jnp.minimum(many, 1 - one)
    negative = jnp.minimum(1 + one / many, speed * (1 - one - many) / (d * many))
    return _Rates(size_path, damping, shape_path, one, many, negative)


def learn(cloud: Cloud, samples: Samples, context: Context) -> Cloud:
    """Move, stretch and resize the cloud towards the better half of its samples."""
    z, d = samples.z, len(cloud.centre)
    held = jnp.arange(len(z)) < samples.count
    merit = jnp.where(
        held, jnp.log((samples.count + 1) / (samples.place + 1).astype(z.dtype) / 2), 0
    )
    good, bad = jnp.maximum(merit, 0), jnp.minimum(merit, 0)
    good, bad = good / good.sum(), bad / bad.sum()
    parents = 1 / jnp.sum(good**2)
    rates = _rates(parents, float(d))
    shift = dot(good, z)

    def follow(path: Array, rate: Array, drive: Array | bool = True) -> Array:
        return (1 - rate) * path + drive * jnp.sqrt(parents * rate * (2 - rate)) * shift

    size_path = follow(cloud.size_path, rates.size_path)
    stride = jnp.linalg.norm(size_path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2)))
    shape_path = follow(cloud.shape_path, rates.shape_path, drive=stride < 1.4 + 2 / (d + 1))

    weights = rates.rank_many * (good - rates.negative * bad * d / jnp.sum(z**2, axis=1))
    fade = rates.rank_one + rates.rank_many * (1 - rates.negative)
    if cloud.shape.ndim == 1:
        stretch = dot(weights, z**2) + rates.rank_one * shape_path**2
        shape, step = cloud.shape * jnp.exp((stretch - fade) / 2), cloud.shape * shift
    else:
        stretch = dot(z.T * weights[None], z) + rates.rank_one * jnp.outer(shape_path, shape_path)
        shape = (1 - fade / 2) * cloud.shape + dot(cloud.shape, stretch) / 2
        step = dot(cloud.shape, shift)
    reach = jnp.linalg.norm(shape.reshape(d, -1), axis=1)
    scale = jnp.sqrt(jnp.mean(reach**2))
    growth = jnp.exp(jnp.minimum(rates.size_path / rates.damping * (stride - 1), 1))

    # The centre may leave the box by one deviation: enough to settle on a wall, not to get lost.
    unit = context.width * cloud.size
    centre = jnp.clip(
        cloud.centre + unit * step, context.lower - unit * reach, context.upper + unit * reach
    )

    places = jnp.stack([0, samples.count // 4, samples.count // 2])
    landmarks = take(samples.score, jnp.argmax(samples.place[None] == places[:, None], axis=1))
    first, quartile, median = (take(landmarks, index) for index in range(3))
    improved = rank.brighter(quartile, cloud.record)
    waited = jnp.where(rank.brighter(first, median), 1, _FLAT_PENALTY)
    # The allowance moves towards the violation that a third of the samples stay within.
    within = jnp.sum(held & (samples.score.violation <= cloud.allowance))
    wider = jnp.maximum(quartile.violation, cloud.allowance)
    allowance = jnp.where(3 * within < samples.count, wider, cloud.allowance / 2)
    return cloud.replace(
        allowance=jnp.where(allowance < jnp.inf, allowance, 0),
        centre=centre,
        size=jnp.minimum(cloud.size * scale * growth, _LARGEST_SIZE),
        shape=shape / scale,
        size_path=size_path,
        shape_path=shape_path,
        record=select(improved, quartile, cloud.record),
        idle=jnp.where(improved, 0, cloud.idle + waited),
    )
