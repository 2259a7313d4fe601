"""Every way of writing constraints, as a tuple of rules."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxfly._core.tree import Node, static

_Sides = tuple[tuple[float, ...], tuple[float, ...]]


class Rule(Node):
    """With `sides` it is SciPy's kind: `low <= fun(x) <= high`, for one point and no `args`."""

    fun: Partial
    name: str = static()
    sides: _Sides | None = static(default=None)
    keep_feasible: bool = static(default=False)

    def __call__(self, x: Any, args: tuple[Any, ...]) -> Any:
        return self.fun(x) if self.sides else self.fun(x, *args)

    def split(self, values: Any, xp: Any) -> tuple[Any, Any]:
        """Its values, along the last axis, as inequalities and as equalities."""
        if self.sides is None:
            none = values[..., :0]
            return (none, values) if self.name == "equalities" else (values, none)
        try:
            low, high = (np.broadcast_to(side, values.shape[-1]) for side in self.sides)
        except ValueError:
            raise ValueError(
                f"One of {self.name} returned {values.shape[-1]} values, but its lb and ub are "
                f"{self.sides}."
            ) from None
        values = values if values.dtype.kind == "f" else values.astype(float)

        def above(side: np.ndarray, where: np.ndarray) -> Any:
            edges = side[where].astype(values.dtype)
            return values[..., where] - np.expand_dims(edges, tuple(range(values.ndim - 1)))

        floor, ceiling = ((low != high) & np.isfinite(side) for side in (low, high))
        beyond = xp.concatenate([-above(low, floor), above(high, ceiling)], axis=-1)
        return beyond, above(low, low == high)


def as_pytree(name: str, function: Any) -> Partial:
    if not callable(function):
        raise TypeError(f"{name} must be a function of x, got {function!r}.")
    return function if isinstance(function, Partial) else Partial(function)


def rules_of(name: str, given: Any) -> tuple[Rule, ...]:
    is_many = isinstance(given, Iterable) and not (callable(given) or isinstance(given, dict | str))
    listed = given if is_many else [] if given is None else [given]
    return tuple(_rule(name, one) for one in listed)


def _rule(name: str, given: Any) -> Rule:
    if callable(given):
        return Rule(as_pytree(name, given), name)
    if hasattr(given, "lb") and hasattr(given, "ub"):
        fun: Any = getattr(given, "fun", _itself)
        if hasattr(given, "A"):
            dense = given.A.toarray() if hasattr(given.A, "toarray") else given.A
            fun = functools.partial(_times, np.atleast_2d(np.asarray(dense, float)))
        low, high = (tuple(np.ravel(side).astype(float)) for side in (given.lb, given.ub))
        keep_feasible = bool(np.any(getattr(given, "keep_feasible", False)))
        return Rule(as_pytree(name, fun), name, (low, high), keep_feasible)
    kind = str(given.get("type")).lower() if isinstance(given, dict) else None
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            f"{name} must be a function of x, a LinearConstraint, a NonlinearConstraint, a dict "
            f"with a 'fun' and a 'type' of 'eq' or 'ineq', or a list of those; got {given!r}."
        )
    fun = functools.partial(_with_args, given["fun"], given.get("args", ()))
    return Rule(Partial(fun), name, ((0.0,), (0.0 if kind == "eq" else np.inf,)))


def _times(matrix: np.ndarray, x: Any) -> Any:
    if getattr(x, "size", None) != matrix.shape[1]:
        raise ValueError(
            f"A LinearConstraint with {matrix.shape[1]} columns needs x as an array of as many "
            "numbers. For other variables, write the constraint as a function."
        )
    # A sum, since an accelerator's matrix product is not in full precision.
    return (x.reshape(1, -1) * matrix.astype(np.result_type(x.dtype, np.float32))).sum(axis=1)


def _itself(x: Any) -> Any:
    return x


def _with_args(fun: Any, args: Any, x: Any) -> Any:
    return fun(x, *args)
