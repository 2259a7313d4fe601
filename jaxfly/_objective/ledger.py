"""What a plain Python objective has returned, noted point by point so that a break loses none."""

import time
from typing import Any

import jax
import numpy as np

from jaxfly._core.tree import PyTree
from jaxfly._objective.python import Found, PythonObjective
from jaxfly._objective.workers import Workers
from jaxfly._search.readings import Outputs
from jaxfly._search.state import Pending


class Ledger:
    """A batch has `x`, `points` and `keys` with leading axes of runs and rows."""

    def __init__(
        self, python: PythonObjective, workers: Workers, inherited: Pending | None
    ) -> None:
        self.python, self.workers, self.inherited = python, workers, inherited
        self.page: tuple[Any, dict[int, Found]] = (None, {})  # a batch, and its rows so far
        self.counts: tuple[int, int] | None = None  # of inequalities and equalities
        self.auxes: dict[tuple[int, bytes], list[Found]] = {}
        self.seconds = 0.0

    def evaluate(self, batch: Any, live: np.ndarray) -> Outputs:
        found, began = self._rows_of(batch), time.perf_counter()
        rows = np.array([row for row in np.flatnonzero(live) if row not in found], int)
        points = [
            np.asarray(p).reshape(live.size, *p.shape[2:]) for p in jax.tree.leaves(batch.points)
        ]
        keys = None if batch.keys is None else batch.keys.ravel()

        def note(row: int, outcome: Found) -> None:
            self._check_counts(outcome)
            if self.python.objective.has_aux:
                run, place = divmod(int(row), live.shape[1])
                point = np.asarray(batch.x)[run, place].tobytes()
                self.auxes.setdefault((run, point), []).append(outcome)
            found[row] = outcome

        if rows.size:
            self.python.evaluate(points, keys, rows, note, self.workers, self.counts is None)
        self.seconds += time.perf_counter() - began
        return self._outputs(found, live.shape)

    def pending(self, batch: Any) -> Pending | None:
        """The evaluations of a batch that no step has absorbed."""
        if not (found := self._rows_of(batch)):
            return None
        done = np.zeros(batch.live.shape, bool)
        done.flat[list(found)] = True
        return Pending(np.asarray(batch.x), done, self._outputs(found, done.shape))

    def keep_aux_of(self, x: Any, fun: Any) -> None:
        """Only the best point's of each run."""
        kept = {}
        for run, point in enumerate(x):
            if seen := self.auxes.get((run, point.tobytes())):
                kept[run, point.tobytes()] = [
                    next((s for s in seen if s.value == fun[run]), seen[0])
                ]
        self.auxes = kept

    def aux(self, run: int, x: np.ndarray, point: PyTree, key: Any) -> Any:
        """A best point that came with a saved state has none yet, and is evaluated once more."""
        seen = self.auxes.setdefault((run, x.tobytes()), [])
        if not seen:
            self.python.evaluate(point, key, np.zeros(1, int), lambda _, found: seen.append(found))
        return seen[0].aux

    def _rows_of(self, batch: Any) -> dict[int, Found]:
        if self.page[0] is not batch:
            self.page, self.inherited = (batch, self._inherit(np.asarray(batch.x))), None
        return self.page[1]

    def _inherit(self, x: np.ndarray) -> dict[int, Found]:
        """Other arguments may have changed the batch, so only points that are the same count."""
        old, found = self.inherited, {}
        if old is not None and old.x.shape == x.shape:
            parts = jax.tree.leaves(old.outputs)
            for run, place in np.argwhere(old.done & (old.x == x).all(axis=-1)):
                found[run * x.shape[1] + place] = Found(*(part[run, place] for part in parts))
                self._check_counts(found[run * x.shape[1] + place])
        return found

    def _check_counts(self, outcome: Found) -> None:
        counts = (len(outcome.constraints), len(outcome.equalities))
        self.counts = self.counts or counts
        if counts != self.counts:
            raise ValueError(
                f"constraints and equalities gave {self.counts} values at one point and {counts} "
                "at another. They must always give as many."
            )

    def _outputs(self, found: dict[int, Found], shape: tuple[int, ...]) -> Outputs:
        rows, size = list(found), shape[0] * shape[1]
        parts: list[Any] = [
            np.zeros(size),
            *(np.zeros((size, count)) for count in self.counts or (0, 0)),
        ]
        for index, part in enumerate(parts):
            if part.size and rows:
                part[rows] = [outcome[index] for outcome in found.values()]
        return Outputs(*(part.reshape(*shape, *part.shape[1:]) for part in parts))
