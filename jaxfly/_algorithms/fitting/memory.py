"""What a fit remembers."""

from jax import Array

from jaxfly._algorithms.hybrid.kinds import Scene, rounds_left
from jaxfly._algorithms.hybrid.kinds.cloud import Scout
from jaxfly._algorithms.hybrid.kinds.gauge import Gauge
from jaxfly._algorithms.hybrid.kinds.gauss_newton import GaussNewton
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import Node
from jaxfly.parts import Context


class Lane(Node):
    """It samples for some rounds, descends from its best sample, and begins again."""

    descent: GaussNewton
    wait: Array  # rounds of sampling, or 0 while it descends
    lowest: Swarm  # of this descent, or of these samples
    is_fresh: Array  # whether its descent owes nothing to earlier ones


class Tally(Node):
    """Where the descents have ended."""

    record: Swarm
    is_sure: Array  # whether that descent converged, or a cloud has since
    agreed: Array
    others: Array


class Memory(Node):
    swarm: Swarm
    best: Swarm
    gauge: Gauge  # of the descent that has come lowest
    eps: Array  # the residuals' relative rounding. They may be float32 on float64 points.
    lanes: Lane  # with a row for each
    tally: Tally
    scout: Scout
    is_scouting: Array  # then the cloud has every row, and the lanes pause
    credit: Array  # the rounds that the lanes have had, less those of clouds
    is_opening: Array  # then only the descent from x0 is evaluated
    is_done: Array

    def scene(self, context: Context) -> Scene:
        return Scene(self.best, rounds_left(context), self.swarm, self.swarm)
