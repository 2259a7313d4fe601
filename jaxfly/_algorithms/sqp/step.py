"""From fresh slopes to the next step: the curvature's update, and the quadratic programme."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp import dense, limited
from jaxfly._algorithms.sqp.state import LINE, STUCK, Descent, Line, length_of
from jaxfly._core.tree import dot, select
from jaxfly.parts import Context

_ROUNDINGS = 4  # in a margin


def plan(
    descent: Descent,
    bends: Array,
    tried: Array,
    context: Context,
    wanted: Array,
    steady: bool = False,
) -> Descent:
    """A new line. If `bends`, the old one, bent to meet the constraints seen where it was tried.

    The last two are as for `qp.nearest`.
    """
    line, constraints = descent.line, context.constraints
    model: Any = dense if descent.is_dense else limited
    planned = descent.replace(
        root=select(bends, descent.root, model.learnt(descent, context)),
        phase=jnp.int32(LINE),
        count=jnp.int32(0),
        steps=descent.steps + 1,
        margins=_margins(descent, context),
    )
    whitened = model.whitened(planned)
    values = jnp.where(bends, tried[1:] - dot(whitened[1:], line.y), descent.terms[1:])
    y, multipliers, contradictory = model.solve(planned, whitened, values, context, wanted, steady)

    # Powell's rule. Where constraints stay broken, only the multipliers promise a descent.
    prices = 1.5 * jnp.abs(multipliers)
    prices = jnp.maximum(prices, (prices + descent.prices) / 2)
    planned = planned.replace(
        multipliers=multipliers, prices=jnp.where(contradictory, jnp.abs(multipliers), prices)
    )
    changes = dot(whitened, y)
    before, after = (planned.fine(v, constraints) for v in (values, values + changes[1:]))
    promise, one = changes[0] + (after - before), jnp.ones_like(descent.curl)
    is_sound = jnp.isfinite(promise)
    line_ahead = Line(y, jnp.zeros_like(y), promise, one, jnp.zeros_like(one))
    planned = planned.replace(
        phase=jnp.where(is_sound, planned.phase, STUCK),
        gradient=planned.lagrangian_gradient,
        line=select(is_sound, line_ahead, line),
    )
    if not constraints.count:
        return planned
    slight = length_of(y - line.y) < length_of(line.y)
    bent = line.replace(bend=jnp.where(slight, y - line.y, 0), length=jnp.where(slight, one, 0.3))
    return select(bends, descent.replace(line=bent), planned)


def _margins(descent: Descent, context: Context) -> Array:
    reach = jnp.maximum(jnp.abs(descent.x) * descent.per_unit, 0.01)
    sizes = dot(jnp.abs(descent.slopes[1:]), reach) + jnp.abs(descent.terms[1:])
    half_band = (context.constraints.upper - context.constraints.lower) / 2
    return jnp.minimum(_ROUNDINGS * descent.eps * sizes, half_band)
