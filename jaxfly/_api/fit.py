"""What `least_squares` returns."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfly._api.result import MESSAGES, Result
from jaxfly._core.order import skeleton
from jaxfly._core.squares import flat
from jaxfly._core.tree import PyTree
from jaxfly._search.state import Status

_AGREED = "The fit converged: it is exact, or further starts agree."
_RESCALE = "Divide the residuals by their typical size, or by the data's errors."
_MOST_NAMED, _MOST_ROWS = 6, 40


class Fit(Result):
    """A `Result` whose `fun` is the sum of squares, or of the losses. Printing it gives a table.

    The fields below are `None` while a search is paused, unless that is inside `jit` or `vmap`.

    Attributes:
        residuals: At `x`, as the function returned them.
        stderr: The standard errors, in the structure and the units of `x`. They are infinite for a
            parameter that is `undetermined` or `at_bound`, 0 for a fixed one, and NaN for one
            that is discrete.
        covariance: A matrix in the order of `jax.flatten_util.ravel_pytree(x)`, which sorts a
            dict's keys. Beside an infinite variance it holds NaN.
        undetermined: In the structure of `x`: whether the data leave a parameter open.
        at_bound: Likewise, whether it rests on a bound.
        converged: Whether `x` is the end of a descent, and not a point on its way.
        dof: The degrees of freedom: the residuals, less the parameters that they determine.
        on_constraint: Whether an inequality is active. The errors take no account of it.
        failing: The place, among all residuals, of the first that was NaN at the last points if no
            point had a value; otherwise -1.
        underflows: Whether the residuals are too small to be squared, which is no `success`.
    """

    residuals: PyTree = None
    stderr: PyTree = None
    covariance: Array = None  # type: ignore[assignment]
    undetermined: PyTree = None
    at_bound: PyTree = None
    converged: Array = None  # type: ignore[assignment]
    dof: Array = None  # type: ignore[assignment]
    on_constraint: Array = None  # type: ignore[assignment]
    failing: Array = None  # type: ignore[assignment]
    underflows: Array = None  # type: ignore[assignment]

    @property
    def message(self) -> Any:
        """The status in words, and what is wrong with the errors: a string, or an array of them."""
        if np.ndim(self.fun):
            fit, shape = jax.device_get(self.replace(state=None, history=None)), self.fun.shape
            return np.reshape([fit._taken(run).message for run in np.ndindex(shape)], shape)
        if self.underflows:
            return f"The residuals' squares underflow, so x is no fit. {_RESCALE}"
        status = Status(int(self.status))
        return " ".join(
            [_AGREED if status == Status.FINISHED else MESSAGES[status], *self._notes()]
        )

    def _notes(self) -> Iterator[str]:
        if self.stderr is None:
            return
        if self.status == Status.NOTHING_FINITE:
            if self.failing >= 0:
                name = _name_of("residuals", self.residuals, int(self.failing))
                yield f"{name} is the first that is never finite. Do the data hold a NaN there?"
            elif (self.maxcv == 0) & _overflow(self.residuals):
                yield f"The residuals' squares overflow. {_RESCALE}"
            return
        if not self.converged and self.status != Status.FINISHED:
            yield "The fit had not converged, so its values and errors may be far off."
        if self.dof <= 0:
            yield "The errors are not determined: no more residuals than parameters."
        elif names := _named(self.undetermined):
            yield f"The data do not determine {names}."
        if names := _named(self.at_bound):
            yield f"On a bound, and so without an error: {names}."
        if self.on_constraint:
            yield "A constraint is active, which the errors ignore."

    def _one_run(self) -> list[tuple[str, str]]:
        fields = [field for field in super()._one_run() if not field[0].startswith("x")]
        return super()._one_run() if self.stderr is None else [*fields, ("dof", str(self.dof))]

    def __repr__(self) -> str:
        text = super().__repr__().replace("Result", "Fit", 1)
        if "\n" not in text or np.ndim(self.fun) or self.stderr is None:
            return text
        trees = (self.x, self.stderr, self.undetermined, self.at_bound)
        rows = [("parameter", "value", "stderr", "")]
        for (name, value), (_, error), (_, is_open), (_, rests) in zip(
            *map(_entries, trees), strict=True
        ):
            note = "on a bound" if rests else "not determined" if is_open else ""
            rows.append((name, f"{value:.7g}", f"{error:.2g}", note))
        if len(rows) > _MOST_ROWS + 1:
            rows = [*rows[:_MOST_ROWS], ("...", "", "", "")]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            f"  {name:{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {note}".rstrip()
            for name, value, error, note in rows
        )
        return "\n".join([text, "", *lines])


def _overflow(residuals: PyTree) -> bool:
    numbers = flat(jax.device_get(residuals), np, 0)
    with np.errstate(over="ignore"):
        return bool(np.isfinite(numbers).all() and np.isinf(np.sum(numbers**2)))


def _entries(tree: PyTree) -> Iterator[tuple[str, Any]]:
    """Each number with its name, in the order that the user wrote them."""
    leaves = dict(jax.tree.leaves_with_path(tree))
    for path, _ in jax.tree.leaves_with_path(skeleton(tree)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if path and not name[:1].isdigit() else f"x{jax.tree_util.keystr(path)}"
        for index, value in np.ndenumerate(np.asarray(leaves[path])):
            yield name + _subscript(index), value


def _named(flags: PyTree) -> str:
    names = [name for name, flag in _entries(flags) if flag]
    return ", ".join(names[:_MOST_NAMED] + ["..."] * (len(names) > _MOST_NAMED))


def _name_of(title: str, tree: PyTree, place: int) -> str:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if place < np.size(leaf):
            return (
                title
                + jax.tree_util.keystr(path)
                + _subscript(np.unravel_index(place, np.shape(leaf)))
            )
        place -= np.size(leaf)
    return title


def _subscript(index: tuple[Any, ...]) -> str:
    return f"[{', '.join(map(str, index))}]" if index else ""
