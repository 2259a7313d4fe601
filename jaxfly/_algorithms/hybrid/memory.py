"""What `hybrid` remembers, and the measures that its stages share."""

import math

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import Cloud, Samples
from jaxfly._algorithms.hybrid import averaging
from jaxfly._algorithms.hybrid.averaging import Average
from jaxfly._algorithms.hybrid.colony import Colony
from jaxfly._algorithms.sqp.state import Descent
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import Node
from jaxfly.parts import Context

PROBE, SCOUT, WIDE, COLONY, DESCENT, GRID, AVERAGE = range(7)
_HOPELESS = 10  # ranges of a batch's values


class Errand(Node):
    """A descent, which runs between the other stages."""

    descent: Descent
    then: Array  # the stage that is waiting
    credit: Array  # evaluations that restarts may still use
    to_beat: Array  # the best value when it began


class Memory(Node):
    swarm: Swarm
    best: Swarm
    best_spread: Array  # of the batch that found it, or 0 if a descent has converged on it
    stage: Array
    age: Array
    next_global: Array
    cloud: Cloud
    samples: Samples
    colony: Colony
    members: Swarm  # the colony's, and until there is one the first swarm
    reach: Array  # the share of each width that the first cloud covers, less where `x0` is small
    errand: Errand | None  # none where the variables are too many for its matrix
    average: Average


def is_global(stage: Array) -> Array:
    return (stage >= SCOUT) & (stage <= COLONY)


def is_outclassed(memory: Memory) -> Array:
    """Whether the last batch lies hopelessly far behind the best point."""
    values, best = memory.swarm.score.value, memory.best.score
    return (values.min() - best.value > _HOPELESS * jnp.ptp(values)) & (best.violation == 0)


def left(context: Context) -> Array:
    """The whole batches that the budget still allows; under noise, before averaging begins."""
    searching = context.noisy & (context.progress < averaging.BEGINS)
    return context.horizon * (jnp.where(searching, averaging.BEGINS, 1) - context.progress)


def spread(batch: Swarm, context: Context) -> Array:
    """The root mean square distance from the first member, in widths."""
    offsets = (batch.x - batch.x[:1]) / jnp.where(context.width > 0, context.width, 1)[None]
    return jnp.sqrt(jnp.mean(offsets**2))


def quota(generations: Array, memory: Memory) -> Array:
    """The largest cloud that can make the `80 * sqrt(d)` updates that converging takes."""
    (n, d), capacity = memory.swarm.x.shape, len(memory.samples.z)
    batches = jnp.round(generations / (80 * math.sqrt(d)))
    return n * jnp.clip(batches, 1, capacity // n).astype(jnp.int32)
