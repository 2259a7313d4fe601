"""A Gaussian cloud, and what its ranked samples teach it. `cma-es` and `hybrid` share these."""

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


class Samples(Node):
    """The standard normal draws since the last update, their scores, and their places so far."""

    z: Array
    score: Score
    place: Any
    count: Array

    @property
    def held(self) -> Array:
        return jnp.arange(len(self.z)) < self.count


class Cloud(Node):
    """Points are `centre + width * size * shape @ z`. With many variables `shape` is a diagonal.

    It updates after `quota` points. `idle` counts updates since it last set a `record`.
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


def usual_population(dim: int) -> int:
    return 4 + int(3 * math.log(max(dim, 2)))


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


def _put(old: Any, new: Any, start: Array) -> Any:
    put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return jax.tree.map(put, old, new)


def append(samples: Samples, z: Array, score: Score) -> Samples:
    """Add a batch, without placing it."""
    all_z, all_scores = _put((samples.z, samples.score), (z, score), samples.count)
    return Samples(all_z, all_scores, samples.place, samples.count + len(z))


def placed(samples: Samples, allowance: Array | float = 0.0) -> Samples:
    empty = Score(jnp.inf, jnp.inf)  # type: ignore[arg-type]
    forgiven = rank.allowing(samples.score, jnp.asarray(allowance))
    return samples.replace(place=rank.ranks(select(samples.held, forgiven, empty)))


def collect(samples: Samples, z: Array, score: Score, allowance: Array) -> Samples:
    """Add a batch. Placing it among the rest now spares ranking them all at every update."""
    if len(z) > rank.MOST_FOR_PAIRS:
        return placed(append(samples, z, score), allowance)
    new, old = rank.allowing(score, allowance), rank.allowing(samples.score, allowance)
    overtakes = rank.brighter(take(new, (slice(None), None)), take(old, None))
    behind = (samples.held[None] & ~overtakes).sum(axis=1, dtype=jnp.int32)
    pushed_back = samples.place + overtakes.sum(axis=0, dtype=jnp.int32)
    place = _put(pushed_back, rank.ranks(new) + behind, samples.count)
    return append(samples, z, score).replace(place=place)


def landmarks(samples: Samples) -> Score:
    """The scores of the best, the upper quartile, the median and the worst."""
    places = jnp.stack([0, samples.count // 4, samples.count // 2, samples.count - 1])
    return take(samples.score, jnp.argmax(samples.place[None] == places[:, None], axis=1))


class Tuning(NamedTuple):
    """Constants of the rates. The defaults are those of Hansen's tutorial of 2016."""

    rank_many: float = 2
    size_path: float = 5
    caps_negative: bool = True


class Lesson(NamedTuple):
    """In the coordinates of `z`: the covariance, 1 there, is to become `1 - fade + stretch`."""

    shift: Array
    stretch: Array
    fade: Array
    withheld: Array  # what the shape's path lacks while the size is catching up
    growth: Array
    size_path: Array
    shape_path: Array


def lesson(cloud: Cloud, samples: Samples, tuning: Tuning, updates: Array | None = None) -> Lesson:
    """`updates` counts this one, and allows for the paths having started from 0."""
    z, d = samples.z, float(len(cloud.centre))
    merit = jnp.log((samples.count + 1) / (samples.place + 1).astype(z.dtype) / 2)
    good, bad = (side(jnp.where(samples.held, merit, 0), 0) for side in (jnp.maximum, jnp.minimum))
    good, bad = good / good.sum(), bad / bad.sum()
    parents, shift = 1 / jnp.sum(good**2), dot(good, z)

    def follow(path: Array, rate: Array, drive: Array | bool = True) -> Array:
        return (1 - rate) * path + drive * jnp.sqrt(parents * rate * (2 - rate)) * shift

    size_rate = (parents + 2) / (d + parents + tuning.size_path)
    damping = 1 + size_rate + 2 * jnp.maximum(0, jnp.sqrt((parents - 1) / (d + 1)) - 1)
    size_path = follow(cloud.size_path, size_rate)
    stride = jnp.linalg.norm(size_path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2)))
    filled = (
        1 if updates is None else jnp.sqrt(1 - (1 - size_rate) ** (2 * updates).astype(z.dtype))
    )
    is_steady = stride < (1.4 + 2 / (d + 1)) * filled
    shape_rate = (4 + parents / d) / (d + 4 + 2 * parents / d)
    shape_path = follow(cloud.shape_path, shape_rate, drive=is_steady)

    speed = (d + 2) / 3 if cloud.shape.ndim == 1 else 1  # a diagonal's (Ros & Hansen 2008)
    one = speed * 2 / ((d + 1.3) ** 2 + parents)
    many = speed * tuning.rank_many * (parents - 1.75 + 1 / parents) / ((d + 2) ** 2 + parents)
    many = jnp.minimum(many, 1 - one)
    negative = jnp.minimum(1 + one / many, speed * (1 - one - many) / (d * many))
    if tuning.caps_negative:
        negative = jnp.minimum(negative, 1 + 2 / jnp.sum(bad**2) / (parents + 2))
    weights = many * (good - negative * bad * d / jnp.sum(z**2, axis=1))
    if cloud.shape.ndim == 1:
        stretch = dot(weights, z**2) + one * shape_path**2
    else:
        stretch = dot(z.T * weights[None], z) + one * jnp.outer(shape_path, shape_path)
    return Lesson(
        shift=shift,
        stretch=stretch,
        fade=one + many * (1 - negative),
        withheld=jnp.where(is_steady, 0, one * shape_rate * (2 - shape_rate)),
        growth=jnp.exp(jnp.minimum(size_rate / damping * (stride - 1), 1)),
        size_path=size_path,
        shape_path=shape_path,
    )
