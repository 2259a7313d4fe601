"""Calling the user's functions as plain Python, on NumPy's arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfly._core.labels import Labels
from jaxfly._core.tree import PyTree
from jaxfly._objective.objective import Objective
from jaxfly._objective.returns import as_array, warn_if_true_or_false
from jaxfly._objective.rules import Rule
from jaxfly._objective.workers import Workers


class Found(NamedTuple):
    """At one point, or along a leading axis at several."""

    value: Any
    constraints: np.ndarray
    equalities: np.ndarray
    aux: Any = None


class _Task(NamedTuple):
    leaves: list[np.ndarray]  # of the points, along a leading axis
    row: Any  # an index, or for a batched objective an array of them
    key: Any
    is_first: bool  # so that a warning is given once


_NONE, _ALONE = np.zeros(0), Workers()


@dataclasses.dataclass(frozen=True)
class PythonObjective:
    """It is sent to the workers, so it holds nothing of the search."""

    objective: Objective
    labels: Labels
    users_x64: bool
    feasible_only: bool = False
    equality_tol: float = 0.0

    def evaluate(
        self,
        points: PyTree,
        keys: Any,
        rows: np.ndarray,
        note: Callable[[int, Found], None],
        workers: Workers = _ALONE,
        is_first: bool = False,
    ) -> None:
        """`note` each of `rows` with its outcome, as soon as that is known."""
        leaves = self.labels.on_leaves([np.asarray(leaf) for leaf in jax.tree.leaves(points)])
        if self.objective.batched:
            found = self(_Task(leaves, rows, None if keys is None else keys[rows[0]], is_first))
            for place, row in enumerate(rows):
                note(row, Found(*(part[place] for part in found)))
            return

        def task(row: int) -> _Task:
            point, key = (
                [leaf[row : row + 1] for leaf in leaves],
                None if keys is None else keys[row],
            )
            return _Task(point, 0, key, is_first and row == rows[0])

        workers.each(self, list(map(task, rows)), lambda place, found: note(rows[place], found))

    def __call__(self, task: _Task) -> Found:
        # Entered for each task, since a worker's process or thread has settings of its own.
        with jax.enable_x64(self.users_x64):
            return self._of_batch(task) if self.objective.batched else self._of_point(task)

    def _of_point(self, task: _Task) -> Found:
        if not self._gates:
            value, aux = self._value(task, None)
            return Found(value, *self._limits(task, None)[:2], aux)
        constraints, equalities, allowed = self._limits(task, None)
        value, aux = self._value(task, None) if allowed else (np.nan, None)
        return Found(value, constraints, equalities, aux)

    def _of_batch(self, task: _Task) -> Found:
        count = len(task.row)
        limits = self._limits(task, count) if self._gates else None
        wanted = np.flatnonzero(limits[2]) if limits else np.arange(count)
        values, auxes = np.full(count, np.nan), [None] * count
        if wanted.size:
            values[wanted], aux = self._value(task._replace(row=task.row[wanted]), len(wanted))
            for index, place in enumerate(wanted if self.objective.has_aux else ()):
                auxes[place] = _row_of(aux, index)
        return Found(values, *(limits or self._limits(task, count))[:2], auxes)

    @property
    def _gates(self) -> bool:
        return self.feasible_only or self.objective.keeps_feasible

    def _point(self, task: _Task) -> PyTree:
        """A fresh copy, so that a function may write into it."""
        return self.labels.structure.unflatten(
            [leaf.take(task.row, axis=0) for leaf in task.leaves]
        )

    def _value(self, task: _Task, batch: int | None) -> tuple[Any, Any]:
        value, aux = self.objective.call(self._point(task), task.key)
        is_plain = batch is None and isinstance(value, float)
        return value if is_plain else as_array("fun", value, np, batch), aux

    def _limits(self, task: _Task, batch: int | None) -> tuple[np.ndarray, np.ndarray, Any]:
        """The inequalities, the equalities, and whether `fun` may be called."""
        none = _NONE if batch is None else np.zeros((batch, 0))
        constraints, equalities, allowed = none, none, np.ones(batch, bool) if batch else True
        for rule in self.objective.rules:
            g, h = rule.split(self._measure(rule, task, batch), np)
            if self.feasible_only or rule.keep_feasible:
                allowed = allowed & (g <= 0).all(axis=-1)
            if self.feasible_only:
                allowed = allowed & (np.abs(h) <= self.equality_tol).all(axis=-1)
            constraints, equalities = np.append(constraints, g, -1), np.append(equalities, h, -1)
        return constraints, equalities, allowed

    def _measure(self, rule: Rule, task: _Task, batch: int | None) -> np.ndarray:
        if rule.sides is not None and batch is not None:
            return np.array([self._measure(rule, task._replace(row=row), None) for row in task.row])
        returned = rule(self._point(task), self.objective.args)
        values = as_array(rule.name, returned, np, batch)
        if task.is_first:
            warn_if_true_or_false(rule.name, returned)
        return values.astype(float)


def _row_of(aux: Any, index: int) -> Any:
    """A list counts as a column here, as an array does."""
    return jax.tree.map(lambda leaf: leaf[index], aux, is_leaf=lambda node: isinstance(node, list))
