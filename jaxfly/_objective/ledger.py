"""What a plain Python objective has returned, noted point by point so that a break loses none."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfly._core import checks
from jaxfly._core.squares import flat
from jaxfly._core.tree import PyTree, take
from jaxfly._objective.failures import Abandoned, Failure, WorkerDied
from jaxfly._objective.python import Found, PythonObjective, Task
from jaxfly._objective.workers import Workers
from jaxfly._search.readings import Outputs
from jaxfly._search.state import Pending

_FAILED = Found(np.nan, np.nan, np.nan)  # type: ignore[arg-type]


class Batch(NamedTuple):
    """What the objective needs of a proposal, with leading axes of runs and rows."""

    x: Any
    points: PyTree
    keys: Any
    live: Any
    clock: Any = None  # the batch is wanted if this is before the mark


class Ledger:
    def __init__(
        self,
        python: PythonObjective,
        workers: Workers,
        inherited: Pending | None = None,
        skip_errors: bool = False,
    ) -> None:
        self.python, self.workers, self.inherited = python, workers, inherited
        self.skip_errors = skip_errors
        self.page: tuple[Any, dict[int, Found]] = (None, {})  # a batch, and its rows so far
        self.other_page: tuple[Any, dict[int, Found]] = (None, {})
        self.counts: tuple[int, int] | None = None  # of inequalities and equalities
        self.residuals: PyTree = None  # a fit's first, whose form all must have
        self.auxes: dict[tuple[int, bytes], list[Found]] = {}
        self.kinds_skipped: set[type] = set()
        self.seconds = 0.0

    def evaluate(self, batch: Batch, live: np.ndarray, *, is_first: bool = False) -> Outputs:
        found, began = self._rows_of(batch), time.perf_counter()
        rows = np.array([row for row in np.flatnonzero(live) if row not in found], int)
        leaves = [
            np.asarray(p).reshape(live.size, *p.shape[2:]) for p in jax.tree.leaves(batch.points)
        ]
        keys = None if batch.keys is None else batch.keys.ravel()
        errors: dict[int, BaseException] = {}

        def note(row: int, outcome: Found | Failure) -> None:
            if isinstance(outcome, Failure):
                errors[row], found[row] = outcome.error, _FAILED
                return
            self._check_counts(outcome)
            if outcome.residuals is not None:
                self._check_residuals(outcome.residuals)
            if self.python.objective.has_aux:
                run, place = divmod(int(row), live.shape[1])
                point = np.asarray(batch.x)[run, place].tobytes()
                self.auxes.setdefault((run, point), []).append(outcome)
            found[row] = outcome

        if rows.size:
            self._call(leaves, keys, rows, note)
        self.seconds += time.perf_counter() - began
        if is_first and errors and all(np.isnan(outcome.value) for outcome in found.values()):
            found.clear()  # so that going on, once the function is mended, tries them again
            errors[min(errors)].add_note("Every point of the first batch failed.")
            raise errors[min(errors)]
        for error in errors.values():
            self._warn_of(error)
        return self._outputs(found, live.shape)

    def aside(self, batch: Batch, live: np.ndarray) -> Outputs:
        """Evaluate a batch that is no part of the search, or more rows of the last such."""
        kept = self.page, self.inherited
        last = self.other_page[0]
        is_same = last is not None and last.x is batch.x
        self.page, self.inherited = (batch, self.other_page[1] if is_same else {}), None
        try:
            return self.evaluate(batch, live)
        finally:
            self.other_page, (self.page, self.inherited) = self.page, kept

    def pending(self, batch: Batch) -> Pending | None:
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
            leaves = list(map(np.asarray, jax.tree.leaves(point)))
            self._call(leaves, key, np.zeros(1, int), lambda _, found: seen.append(found))
        return None if isinstance(seen[0], Failure) else seen[0].aux

    def _call(
        self,
        leaves: list[np.ndarray],
        keys: Any,
        rows: np.ndarray,
        note: Callable[[int, Any], None],
    ) -> None:
        """`note` each of `rows` with its outcome, as soon as that is known."""
        batched = self.python.objective.batched

        def task(rows: Any, is_first: bool) -> Task:
            key = None if keys is None else keys[rows[0]]
            own = np.arange(len(rows)) if batched else 0
            return Task([leaf[rows] for leaf in leaves], own, key, is_first)

        def note_group(place: int, outcome: Found | Failure) -> None:
            group = groups[place]
            if not isinstance(outcome, Failure):
                for index, row in enumerate(group):
                    note(row, Found(*(part[index] for part in outcome)) if batched else outcome)
                return
            is_passed_over = self.skip_errors or isinstance(outcome.error, Abandoned)
            if len(group) == 1:
                self._name_point(outcome.error, tasks[place]._replace(row=0), is_passed_over)
            if not is_passed_over:
                raise outcome.error
            if len(group) == 1:
                note(group[0], outcome)
            else:
                suspects.extend(group)

        suspects: list[int] = []
        groups = rows[None] if batched else rows[:, None]
        tasks = [task(group, self.counts is None and not i) for i, group in enumerate(groups)]
        self.workers.each(tasks, note_group)
        for row in suspects:  # one at a time, to find those that spoilt their batch
            self._call(leaves, keys, np.array([row]), note)

    def _name_point(self, error: BaseException, task: Task, is_passed_over: bool) -> None:
        where = f"This was at x = {_in_full(self.python.point(task))}."
        if isinstance(error, WorkerDied | Abandoned):
            mend = "" if is_passed_over else " To go past such points, pass skip_errors=True."
            error.args = (f"{error} {where}{mend}",)
        else:
            error.add_note(where)

    def _warn_of(self, error: BaseException) -> None:
        """Of every point that costs a worker, and of the first that raises each kind of error."""
        if isinstance(error, WorkerDied | Abandoned):
            checks.warn(f"{error} It counts as a failed point.")
        elif type(error) not in self.kinds_skipped:
            self.kinds_skipped.add(type(error))
            checks.warn(
                f"Skipped {type(error).__name__}: {error}. {error.__notes__[-1]} "
                "The result's nfail counts such points."
            )

    def _rows_of(self, batch: Batch) -> dict[int, Found]:
        if self.page[0] is not batch:
            self.page, self.inherited = (batch, self._inherit(np.asarray(batch.x))), None
        return self.page[1]

    def _inherit(self, x: np.ndarray) -> dict[int, Found]:
        """Other arguments may have changed the batch, so only points that are the same count."""
        old, found = self.inherited, {}
        if old is not None and old.x.shape == x.shape:
            parts = jax.tree.leaves(old.outputs)
            for run, place in np.argwhere(old.done & (old.x == x).all(axis=-1)):
                value, limits, equalities, *residuals = (part[run, place] for part in parts)
                outcome = Found(value, limits, equalities, None, *residuals)
                if np.isnan(np.hstack(outcome[:3])).all():
                    outcome = _FAILED
                else:
                    self._check_counts(outcome)
                found[run * x.shape[1] + place] = outcome
        return found

    def _check_counts(self, outcome: Found) -> None:
        counts = (len(outcome.constraints), len(outcome.equalities))
        self.counts = self.counts or counts
        if counts != self.counts:
            raise ValueError(
                f"constraints and equalities gave {self.counts} values at one point and {counts} "
                "at another. They must always give as many."
            )

    def _check_residuals(self, residuals: PyTree) -> None:
        self.residuals = residuals if self.residuals is None else self.residuals
        first, now = (jax.tree.map(np.shape, each) for each in (self.residuals, residuals))
        if first != now:
            raise ValueError(
                f"residuals gave the shape {first} at one point and {now} at another. It must "
                "always give as many, with NaN for those that it cannot compute."
            )

    def _outputs(self, found: dict[int, Found], shape: tuple[int, ...]) -> Outputs:
        size = shape[0] * shape[1]
        parts: list[Any] = [
            np.zeros(size),
            *(np.zeros((size, count)) for count in self.counts or (0, 0)),
        ]
        for index, part in enumerate(parts):
            if part.size:
                for row, outcome in found.items():
                    part[row] = outcome[index]
        outputs = Outputs(*(part.reshape(*shape, *part.shape[1:]) for part in parts))
        if self.python.objective.loss is None:
            return outputs
        rows = {r: flat(f.residuals, np, 0) for r, f in found.items() if f.residuals is not None}
        residuals = np.full((size, max(map(len, rows.values()), default=1)), np.nan)
        for row, values in rows.items():
            residuals[row] = values
        return outputs.replace(residuals=residuals.reshape(*shape, -1))


def outputs_at(python: PythonObjective, points: PyTree, keys: Any, skip_errors: bool) -> Outputs:
    """In this process, and for no search."""
    live = np.ones((1, len(jax.tree.leaves(points)[0])), bool)
    batch = Batch(live[..., None], *take((points, keys), None), live)
    return take(Ledger(python, Workers(python), None, skip_errors).evaluate(batch, live), 0)


def _in_full(point: PyTree) -> str:
    """With every digit, so that it can be tried again."""
    with np.printoptions(floatmode="unique", linewidth=10**6, legacy="1.25"):
        return repr(point)
