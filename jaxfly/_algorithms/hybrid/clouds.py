"""How `hybrid`'s scouts and wide clouds learn.

This is CMA-ES in the matrix-adaptation form of Beyer & Sendhoff 2017, which needs no decomposition.
Its rates are tuned, not Hansen's: the rank-mu rate has 2.4 for his 2, the size path has
`d + mu + 3` for his `d + mu + 5`, and the negative weights lack his cap.
"""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es import cloud
from jaxfly._algorithms.cma_es.cloud import Cloud, Samples, Tuning
from jaxfly._core import rank
from jaxfly._core.tree import dot, select, take
from jaxfly.parts import Context

MOST_VARIABLES_WITH_MATRIX = 100
_TUNING = Tuning(rank_many=2.4, size_path=3, caps_negative=False)
_LARGEST_SIZE = 0.5
_FLAT_PENALTY = 10


def upright(reach: Array) -> Array:
    """The shape with this reach along each axis."""
    return jnp.diag(reach) if len(reach) <= MOST_VARIABLES_WITH_MATRIX else reach


def learn(old: Cloud, samples: Samples, context: Context) -> Cloud:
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

    # The centre may leave the box by one deviation: enough to settle on a wall, not to get lost.
    unit = context.width * old.size
    centre = jnp.clip(
        old.centre + unit * step, context.lower - unit * reach, context.upper + unit * reach
    )

    first, quartile, median = (take(cloud.landmarks(samples), index) for index in range(3))
    improved = rank.brighter(quartile, old.record)
    waited = jnp.where(rank.brighter(first, median), 1, _FLAT_PENALTY)
    # The allowance moves towards the violation that a third of the samples stay within.
    within = jnp.sum(samples.held & (samples.score.violation <= old.allowance))
    wider = jnp.maximum(quartile.violation, old.allowance)
    allowance = jnp.where(3 * within < samples.count, wider, old.allowance / 2)
    return old.replace(
        allowance=jnp.where(allowance < jnp.inf, allowance, 0),
        centre=centre,
        size=jnp.minimum(old.size * scale * lesson.growth, _LARGEST_SIZE),
        shape=shape / scale,
        size_path=lesson.size_path,
        shape_path=lesson.shape_path,
        record=select(improved, quartile, old.record),
        idle=jnp.where(improved, 0, old.idle + waited),
    )
