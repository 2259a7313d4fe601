"""From fresh slopes to the next step: the curvature's update, and the quadratic programme."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp import qp
from jaxfly._algorithms.sqp.state import LINE, STUCK, Descent, Line
from jaxfly._core.tree import dot, select
from jaxfly.parts import Context

_LEAST_CURVATURE = 0.2  # share of the model's that a step must show (Powell's damping)
_STRETCH, _STRETCH_IF_CONCAVE = 2, 4
# BFGS soon corrects a model that is too flat, and only slowly one that is too steep. So after the
# first step, which finds the steepest direction, all others are presumed this much flatter.
_FLATTER = 1e5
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
    slopes, line, constraints = descent.slopes, descent.line, context.constraints
    steepness = _length(slopes[0])
    first = jnp.diag(descent.stencil.unit > 0) / jnp.sqrt(jnp.where(steepness > 0, steepness, 1))
    root = jnp.where(descent.steps == 0, first, _learn_curvature(descent, context))
    planned = descent.replace(
        root=jnp.where(bends, descent.root, root),
        phase=jnp.int32(LINE),
        count=jnp.int32(0),
        steps=descent.steps + 1,
        margins=_margins(descent, context),
    )
    whitened = dot(slopes, planned.root)
    values = jnp.where(bends, tried[1:] - dot(whitened[1:], line.y), descent.terms[1:])
    y, multipliers, contradictory = _solve(planned, whitened, values, context, wanted, steady)

    # Powell's rule. Where constraints stay broken, only the multipliers promise a descent.
    prices = 1.5 * jnp.abs(multipliers)
    prices = jnp.maximum(prices, (prices + descent.prices) / 2)
    planned = planned.replace(
        multipliers=multipliers, prices=jnp.where(contradictory, jnp.abs(multipliers), prices)
    )
    changes = dot(whitened, y)
    before, after = (planned.fine(v, constraints) for v in (values, values + changes[1:]))
    promise, one = changes[0] + (after - before), jnp.ones_like(steepness)
    is_sound = jnp.isfinite(promise)
    line_ahead = Line(y, jnp.zeros_like(y), promise, one, jnp.zeros_like(one))
    planned = planned.replace(
        phase=jnp.where(is_sound, planned.phase, STUCK),
        gradient=_lagrangian_gradient(planned),
        line=select(is_sound, line_ahead, line),
    )
    if not constraints.count:
        return planned
    slight = _length(y - line.y) < _length(line.y)
    bent = line.replace(bend=jnp.where(slight, y - line.y, 0), length=jnp.where(slight, one, 0.3))
    return select(bends, descent.replace(line=bent), planned)


def _lagrangian_gradient(descent: Descent) -> Array:
    return descent.slopes[0] + dot(descent.multipliers, descent.slopes[1:])


def _learn_curvature(descent: Descent, context: Context) -> Array:
    """BFGS in product form, after stretching a bowl that proved too steep."""
    root, line = descent.root, descent.line
    y = line.travelled * (line.y + line.travelled * line.bend)
    turn = dot(_lagrangian_gradient(descent) - descent.gradient, root)
    square, curvature = jnp.sum(y**2), jnp.sum(y * turn)
    concave = jnp.where(descent.is_feasible(context.constraints), _STRETCH_IF_CONCAVE, 1)
    stretch = jnp.where(curvature > 0, jnp.clip(square / curvature, 1, _STRETCH), concave)
    stretch = jnp.sqrt(stretch * jnp.where((descent.steps == 1) & ~descent.is_pressed, _FLATTER, 1))
    step = dot(root, y)
    y, turn, square = y / stretch, turn * stretch, square / stretch**2

    least = _LEAST_CURVATURE * square
    trust = jnp.where(curvature < least, (square - least) / (square - curvature), 1)
    turn, curvature = trust * turn + (1 - trust) * y, jnp.maximum(curvature, least)
    row = y / (jnp.sqrt(square) * jnp.sqrt(curvature)) - turn / curvature
    # A step that only mends a rounding-sized violation shows nothing but noise.
    resolved = (jnp.abs(descent.stencil.unit * step) > descent.spacing(context)).any()
    usable = jnp.isfinite(row).all() & (resolved | ~descent.is_pressed)
    return jnp.where(usable, stretch * root + step[:, None] * row[None], root)


def _per_unit(descent: Descent) -> Array:
    return 1 / jnp.where(descent.stencil.unit > 0, descent.stencil.unit, jnp.inf)


def _margins(descent: Descent, context: Context) -> Array:
    reach = jnp.maximum(jnp.abs(descent.x) * _per_unit(descent), 0.01)
    sizes = dot(jnp.abs(descent.slopes[1:]), reach) + jnp.abs(descent.terms[1:])
    half_band = (context.constraints.upper - context.constraints.lower) / 2
    return jnp.minimum(_ROUNDINGS * descent.eps * sizes, half_band)


def _solve(
    descent: Descent, whitened: Array, values: Array, context: Context, wanted: Array, steady: bool
) -> tuple[Array, Array, Array]:
    """The step in `y`, the constraints' multipliers, and whether some could not be met."""
    x, margins, constraints = descent.x, descent.margins, context.constraints
    d, per_unit = len(x), _per_unit(descent)
    normals = jnp.concatenate([descent.root, whitened[1:]])
    above = jnp.concatenate([(context.upper - x) * per_unit, constraints.upper - margins - values])
    below = jnp.concatenate([(x - context.lower) * per_unit, values - margins - constraints.lower])
    lengths = _length(normals)
    shrink = 1 / jnp.where(lengths > 0, lengths, jnp.inf)
    limits = jnp.where(lengths[None] > 0, jnp.stack([above, below]) * shrink[None], jnp.inf).ravel()
    normals *= shrink[:, None]

    # Bounds hold at any price. A constraint's is as high as the precision can bear.
    highest = float(jnp.finfo(x.dtype).eps) ** -0.4
    cap = highest * (_length(whitened[0]) - jnp.minimum(limits.min(), 0))
    caps = jnp.tile(jnp.where(jnp.arange(len(normals)) < d, jnp.inf, cap), 2)
    y, both = qp.nearest(
        -whitened[0], jnp.concatenate([normals, -normals]), limits, caps, wanted, steady
    )
    up, down = both.reshape(2, -1)[:, d:]
    return y, (up - down) * shrink[d:], (both >= caps).any()


def _length(rows: Array) -> Array:
    """Euclidean, along the last axis, without squares that overflow."""
    largest = jnp.abs(rows).max(axis=-1, keepdims=True)
    scaled = rows / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled**2, axis=-1))
