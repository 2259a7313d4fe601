"""Calling the user's functions as plain Python, on NumPy's arrays."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfly._core.labels import Labels
from jaxfly._core.tree import PyTree, take
from jaxfly._objective.failures import Failure
from jaxfly._objective.objective import Objective


class Found(NamedTuple):
    """At one point, or along a leading axis at several."""

    value: Any
    constraints: np.ndarray
    equalities: np.ndarray
    aux: Any = None
    residuals: PyTree = None


class Task(NamedTuple):
    leaves: list[np.ndarray]  # of the points, along a leading axis
    row: Any  # an index, or for a batched objective an array of them
    key: Any
    is_first: bool  # so that a warning is given once


_NONE = np.zeros(0)


@dataclasses.dataclass(frozen=True)
class PythonObjective:
    """It is sent to the workers, so it holds nothing of the search."""

    objective: Objective
    labels: Labels
    users_x64: bool
    feasible_only: bool = False
    equality_tol: float = 0.0

    def __call__(self, task: Task) -> Found | Failure:
        try:
            with jax.enable_x64(self.users_x64):  # the search itself may have turned it on
                return self._of_batch(task) if self.objective.batched else self._of_point(task)
        except Exception as error:
            return Failure(error)

    def point(self, task: Task) -> PyTree:
        """A fresh copy, so that a function may write into it."""
        return self.labels.point_of([leaf.take(task.row, axis=0) for leaf in task.leaves])

    def _of_point(self, task: Task) -> Found:
        if not self._gates:
            value, *more = self._value(task, None)
            return Found(value, *self._limits(task, None)[:2], *more)
        constraints, equalities, allowed = self._limits(task, None)
        value, *more = self._value(task, None) if allowed else (np.nan,)
        return Found(value, constraints, equalities, *more)

    def _of_batch(self, task: Task) -> Found:
        count = len(task.row)
        limits = self._limits(task, count) if self._gates else None
        wanted = np.flatnonzero(limits[2]) if limits else np.arange(count)
        values, auxes, residuals = np.full(count, np.nan), [None] * count, [None] * count
        if wanted.size:
            own = task._replace(row=task.row[wanted])
            values[wanted], aux, rows = self._value(own, len(wanted))
            for index, place in enumerate(wanted if aux is not None or rows is not None else ()):
                auxes[place], residuals[place] = _row_of(aux, index), take(rows, index)
        return Found(values, *(limits or self._limits(task, count))[:2], auxes, residuals)

    @property
    def _gates(self) -> bool:
        return self.feasible_only or self.objective.keeps_feasible

    def _value(self, task: Task, batch: int | None) -> tuple[Any, Any, PyTree]:
        value, aux = self.objective.call(self.point(task), task.key)
        is_plain = batch is None and isinstance(value, float) and self.objective.loss is None
        value, residuals = (value, None) if is_plain else self.objective.checked(value, np, batch)
        return value, _copied(aux), residuals

    def _limits(self, task: Task, batch: int | None) -> tuple[np.ndarray, np.ndarray, Any]:
        """The inequalities, the equalities, and whether `fun` may be called."""
        none = _NONE if batch is None else np.zeros((batch, 0))
        constraints, equalities, allowed = none, none, np.ones(batch, bool) if batch else True
        for rule in self.objective.rules:
            values = self.objective.measure(rule, self.point(task), np, batch, task.is_first)
            g, h = rule.split(values.astype(float), np)
            if self.feasible_only or rule.keep_feasible:
                allowed = allowed & (g <= 0).all(axis=-1)
            if self.feasible_only:
                allowed = allowed & (np.abs(h) <= self.equality_tol).all(axis=-1)
            constraints, equalities = np.append(constraints, g, -1), np.append(equalities, h, -1)
        return constraints, equalities, allowed


def _row_of(aux: Any, index: int) -> Any:
    """A list counts as a column here, as an array does."""
    return jax.tree.map(lambda leaf: leaf[index], aux, is_leaf=lambda node: isinstance(node, list))


def _copied(aux: Any) -> Any:
    """A function may fill the same arrays, lists and dicts each time."""
    if type(aux) is dict:
        return {key: _copied(item) for key, item in aux.items()}
    if type(aux) in (list, tuple) or (isinstance(aux, tuple) and hasattr(aux, "_make")):
        return getattr(aux, "_make", type(aux))(map(_copied, aux))
    return aux.copy() if isinstance(aux, np.ndarray) else aux
