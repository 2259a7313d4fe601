"""What the narrow schedule remembers, and the measures that its parts share."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid import averaging
from jaxfly._algorithms.hybrid.averaging import Average
from jaxfly._algorithms.hybrid.kinds import Scene
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import Node, PyTree, take
from jaxfly.parts import Context

PROBE, SCOUT, WIDE, COLONY, DESCENT, GRID, AVERAGE = range(7)
# The stages in which each search has the batch.
TURNS = {
    "probe": (PROBE,),
    "scout": (SCOUT, WIDE, AVERAGE),
    "colony": (COLONY,),
    "descent": (DESCENT,),
    "grid": (GRID,),
}
_HOPELESS = 10  # ranges of a batch's values


class Errand(Node):
    """The account of the descents, which run between the other stages."""

    then: Array  # the stage that is waiting
    credit: Array  # evaluations that restarts may still use
    to_beat: Array  # the best value when this one began


class Memory(Node):
    swarm: Swarm
    best: Swarm
    best_spread: Array  # of the batch that found it, or 0 if a descent has converged on it
    stage: Array
    age: Array
    next_global: Array
    reach: Array  # the share of each width that the first cloud covers, less where `x0` is small
    searches: dict[str, PyTree]  # by the names in `TURNS`, and if batches are filled a "sweep"
    errand: Errand | None  # none in a run with many variables that began before format 3
    average: Average

    def scene(self, context: Context) -> Scene:
        first = take(self.searches["colony"].members, slice(len(self.swarm.x)))
        return Scene(self.best, left(context), self.swarm, first)

    def is_turn_of(self, name: str) -> Array:
        return jnp.stack([self.stage == stage for stage in TURNS[name]]).any()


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
