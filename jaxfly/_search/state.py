"""What a run remembers."""

import enum
from typing import Any

from jax import Array

from jaxfly._core.checks import LARGEST_COUNT
from jaxfly._core.rank import Score
from jaxfly._core.tree import Node, PyTree
from jaxfly._search.readings import Form, Outputs


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds these numbers."""

    RUNNING = 0
    MAX_EVALS = 1
    MAX_ITER = 2
    TARGET = 3
    STALLED = 4
    NOTHING_FINITE = 5
    INFEASIBLE = 6
    FINISHED = 7
    MAX_TIME = 8


class Point(Node):
    """An evaluated point. `fun` has the user's sign; `score` is by Deb's rules."""

    x: Array
    fun: Array
    maxcv: Array
    score: Score


class Pending(Node):
    """The points `x` of a batch that was broken off, and the outputs of those that were `done`."""

    x: Any
    done: Any
    outputs: Outputs


class State(Node):
    """All that a run needs in order to go on. Treat it as opaque."""

    key: Array
    nit: Array
    step: Array
    nfev: Array
    nfail: Array
    status: Array
    best: Point
    gained_to: Score
    gained_at: Array
    starts: Array  # rows of the first swarm that came from x0
    unbeaten: Array  # whether `best` is one of them
    averaged: Array  # values in the mean that `best` holds, or 0 if it is the lowest seen
    shown: Array  # empty, of shape (0, m): the algorithm is shown m constraints
    signature: Array  # of the variables and the sense, or 0 if that is not known
    memory: PyTree
    anchors: Array | None = None  # the space's
    pending: Pending | None = None  # only in the result of an interruption; no step sees it

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def clock(self) -> Array:
        """Generations completed, or for an ended run the end of time. Every loop tests this.

        It is arithmetic, so that it works on NumPy's arrays too.
        """
        midway = self.step != 0
        ended = (~self.running & ~midway).astype("int32")
        return self.nit - midway.astype("int32") + ended * (LARGEST_COUNT - self.nit)

    @property
    def outline(self) -> "State":
        """Without what grows with the problem. It is enough to follow a run's progress by."""
        best = self.best.replace(x=None, maxcv=None)
        return self.replace(
            key=None, best=best, gained_to=None, shown=None, memory=None, anchors=None
        )

    @property
    def form(self) -> Form:
        return Form(self.best.fun.dtype, self.shown.shape[-1])
