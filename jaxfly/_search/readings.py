"""From what the user's functions return to what a step reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms.fitting import Fitting
from jaxfly._core.squares import Model, flat, model_of
from jaxfly._core.tree import Node, PyTree, take
from jaxfly.parts import Constraints


class Outputs(Node):
    """What the user's functions returned for `n` points: shapes `(n,)`, `(n, m)` and `(n, k)`."""

    values: Array
    constraints: Array | None = None
    equalities: Array | None = None
    residuals: PyTree = None  # in a fit, where `values` is their loss

    @property
    def count(self) -> int:
        """How many constraints a point has, equalities included."""
        return sum(c.shape[-1] for c in (self.constraints, self.equalities) if c is not None)


class Form(NamedTuple):
    """All that a run's steps need to know of the user's functions in order to be compiled."""

    dtype: np.dtype  # of the objective's values
    shown: int  # constraints that the algorithm sees one by one


class Readings(Node):
    """A batch's objective, its total and largest violations, and the constraints shown."""

    fun: Array
    violation: Array
    maxcv: Array
    constraints: Constraints
    models: Model | None = None  # in a fit, of each lane's rows

    @property
    def form(self) -> Form:
        return Form(self.fun.dtype, self.constraints.count)

    def at(self, rows: Array) -> "Readings":
        return self._with(*take(self._per_point, rows))

    def followed_by(self, later: "Readings") -> "Readings":
        return later._with(
            *map(jnp.concatenate, zip(self._per_point, later._per_point, strict=True))
        )

    @property
    def _per_point(self) -> tuple[Array, ...]:
        return self.fun, self.violation, self.maxcv, self.constraints.values

    def _with(self, fun: Array, violation: Array, maxcv: Array, values: Array) -> "Readings":
        return Readings(fun, violation, maxcv, self.constraints.replace(values=values))


def read(
    outputs: Outputs,
    form: Form,
    equality_tol: Array,
    position_dtype: np.dtype,
    fitting: Fitting | None = None,
) -> Readings:
    n, dtype = len(outputs.values), form.dtype
    limits, equalities = (
        jnp.zeros((n, 0), dtype) if given is None else given
        for given in (outputs.constraints, outputs.equalities)
    )
    beyond = (limits.astype(dtype), (jnp.abs(equalities) - equality_tol).astype(dtype))
    violations = jnp.maximum(jnp.concatenate([jnp.zeros((n, 1), dtype), *beyond], axis=1), 0)
    violation = violations.sum(axis=1)

    if form.shown == outputs.count:
        values = jnp.concatenate([c.astype(position_dtype) for c in (limits, equalities)], axis=1)
    else:  # none are shown, or the run was begun with other constraints
        values = jnp.full((n, form.shown), jnp.nan, position_dtype)
    is_equality = np.arange(form.shown) >= limits.shape[1]
    tolerance = jnp.asarray(equality_tol, position_dtype)
    lower, upper = (
        jnp.where(is_equality, -tolerance, -jnp.inf),
        jnp.where(is_equality, tolerance, 0),
    )
    return Readings(
        fun=outputs.values.astype(dtype),
        violation=violation,
        maxcv=jnp.where(jnp.isnan(violation), jnp.nan, violations.max(axis=1)),
        constraints=Constraints(values, lower, upper),
        models=None if fitting is None else _models(outputs, fitting, dtype),
    )


def _models(outputs: Outputs, fitting: Fitting, dtype: np.dtype) -> Model:
    """So no step's program depends on the number of residuals."""
    n, rows = len(outputs.values), fitting.lane_rows
    residuals = jnp.zeros((n, 1)) if outputs.residuals is None else flat(outputs.residuals, jnp)
    by_lane = residuals[: n - n % rows].reshape(n // rows, rows, residuals.shape[1])
    return jax.vmap(lambda own: model_of(own, fitting.loss))(by_lane.astype(dtype))
