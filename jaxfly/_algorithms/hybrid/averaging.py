"""A noisy objective: which point to recommend, and when to measure it.

Under noise a cloud's centre wanders about the optimum, and the mean of its path lies much closer
(Polyak & Juditsky 1992). Values measured at a recommended point never influence the choice of
that point, so their mean is unbiased.
"""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import rounds_left
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node
from jaxfly.parts import Context

BEGINS, ENDS = 0.6, 0.96  # shares of the budget; the rest is spent on the last recommendation
_MEASURE_EVERY = 25  # generations
_MEMORY = 0.1
_LUCK = 7  # deviations by which the lowest value ever seen may be too low
_DROWNED, _CLEAR = 2, 5  # a batch's deviation, in those of the noise


class Average(Node):
    x: Array  # the mean of the cloud's last `count` or so centres
    count: Array
    noise: Array  # the deviation of values at one point
    scatter: Array  # and over the cloud
    lowest: Array  # a batch's typical lowest value
    broken: Array  # whether `x` has just failed, or proved infeasible


def blank(like: Swarm) -> Average:
    zero = jnp.zeros_like(like.score.value)
    return Average(like.x, jnp.zeros((), like.x.dtype), zero, zero, zero, jnp.bool_(False))


def is_measuring(context: Context) -> Array:
    last_batches = rounds_left(context) <= 1.5
    return (context.t % _MEASURE_EVERY == 1) | (context.progress >= ENDS) | last_batches


def recommendation(average: Average, best: Swarm) -> Array:
    """The averaged centre, unless the best point seen is better than luck can explain."""
    plausible = average.lowest <= best.score.value + _LUCK * average.noise
    return jnp.where((average.count > 0) & plausible & ~average.broken, average.x, best.x)


def _deviation(score: Score, otherwise: Array) -> Array:
    counts = score.violation < jnp.inf
    deviation = jnp.std(score.value - score.value.min(), where=counts)
    return jnp.where(counts.sum() > 1, deviation, otherwise)


def measured(average: Average, batch: Swarm, best: Swarm, context: Context) -> Average:
    """After a batch at the recommended point."""
    noise = average.noise + 0.3 * (_deviation(batch.score, average.noise) - average.noise)
    worse = batch.score.violation.min() > best.score.violation
    return average.replace(
        noise=jnp.where(context.progress < ENDS, noise, average.noise),
        broken=average.broken | worse,
    )


def follow(
    average: Average, centre: Array, score: Score, share: Array | float
) -> tuple[Average, Array]:
    """After a batch that is this share of a cloud. Also the growth that keeps its values apart."""
    rate = jnp.where(average.count > 0, _MEMORY, 1)
    scatter = average.scatter + rate * (_deviation(score, average.scatter) - average.scatter)
    least = jnp.where(jnp.isfinite(score.value.min()), score.value.min(), average.lowest)
    # While the differences are clear the cloud is still on its way, so its past is forgotten.
    count = 1 + average.count * jnp.where(scatter > _CLEAR * average.noise, 0.8, 1)
    growth = jnp.where(scatter < _DROWNED * average.noise, 1.2**share, 1)
    return Average(
        x=average.x + (centre - average.x) * (2 / (count + 1)),
        count=count,
        noise=average.noise,
        scatter=scatter,
        lowest=average.lowest + rate * (least - average.lowest),
        broken=jnp.bool_(False),
    ), growth
