"""What the schedule for many variables remembers."""

from jax import Array

from jaxfly._algorithms.hybrid.averaging import Average
from jaxfly._algorithms.hybrid.kinds import Scene, rounds_left
from jaxfly._algorithms.hybrid.narrow.memory import DESCENT, PROBE
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, PyTree, take
from jaxfly.parts import Context

SWEEP, CLOUD = 8, 9  # after the stages of the other schedules
TURNS = {"probe": PROBE, "descent": DESCENT, "sweep": SWEEP}
_TRIES = 12  # rows in which a descent tries steps, beside its differences


class Agenda(Node):
    """Times are in rounds that the budget still allows, and so count down."""

    began: Array  # this stage
    gained_at: Array
    gained_to: Score
    pause_at: Array  # when the cloud is to let a descent try: -1 for never, 0 before the first
    has_swept: Array  # since the cloud began


class Memory(Node):
    swarm: Swarm
    best: Swarm
    unit: Array
    stage: Array
    agenda: Agenda
    searches: dict[str, PyTree]  # a "cloud", and unless there is noise those of `TURNS`
    average: Average
    filling: Array | None  # empty, or `None` if batches are frugal

    def scene(self, context: Context, rows: int | None = None) -> Scene:
        """For a search that has the first `rows`."""
        latest = take(self.swarm, slice(rows))
        return Scene(self.best, rounds_left(context), latest, latest)


def own_rows(n: int, dim: int) -> int:
    """The most that a search other than the cloud takes: enough for a step in every round."""
    return min(n, dim + _TRIES)
