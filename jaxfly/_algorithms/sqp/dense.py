"""The model of a descent with few variables: BFGS's whole matrix, and an exact programme."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp import qp
from jaxfly._algorithms.sqp.state import Descent, length_of
from jaxfly._core.tree import dot
from jaxfly.parts import Context

_LEAST_CURVATURE = 0.2  # share of the model's that a step must show (Powell's damping)
_STRETCH, _STRETCH_IF_CONCAVE = 2, 4
# BFGS soon corrects a model that is too flat, and only slowly one that is too steep. So after the
# first step, which finds the steepest direction, all others are presumed this much flatter.
_FLATTER = 1e5


def learnt(descent: Descent, context: Context) -> Array:
    steepness = length_of(descent.slopes[0])
    first = jnp.diag(descent.stencil.unit > 0) / jnp.sqrt(jnp.where(steepness > 0, steepness, 1))
    return jnp.where(descent.steps == 0, first, _learn_curvature(descent, context))


def whitened(descent: Descent) -> Array:
    return dot(descent.slopes, descent.root)


def solve(
    descent: Descent, whitened: Array, values: Array, context: Context, wanted: Array, steady: bool
) -> tuple[Array, Array, Array]:
    """The step in `y`, the constraints' multipliers, and whether some could not be met."""
    x, d = descent.x, len(descent.x)
    normals = jnp.concatenate([descent.root, whitened[1:]])
    below, above = map(
        jnp.concatenate, zip(descent.room(context), descent.slack(values, context), strict=True)
    )
    lengths = length_of(normals)
    shrink = 1 / jnp.where(lengths > 0, lengths, jnp.inf)
    limits = jnp.where(lengths[None] > 0, jnp.stack([above, below]) * shrink[None], jnp.inf).ravel()
    normals *= shrink[:, None]

    cap = qp.highest_price(x.dtype) * (length_of(whitened[0]) - jnp.minimum(limits.min(), 0))
    caps = jnp.tile(jnp.where(jnp.arange(len(normals)) < d, jnp.inf, cap), 2)  # bounds always hold
    y, both = qp.nearest(
        -whitened[0], jnp.concatenate([normals, -normals]), limits, caps, wanted, steady
    )
    up, down = both.reshape(2, -1)[:, d:]
    return y, (up - down) * shrink[d:], (both >= caps).any()


def _learn_curvature(descent: Descent, context: Context) -> Array:
    """BFGS in product form, after stretching a bowl that proved too steep."""
    root, line = descent.root, descent.line
    y = line.travelled * (line.y + line.travelled * line.bend)
    turn = dot(descent.lagrangian_gradient - descent.gradient, root)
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
