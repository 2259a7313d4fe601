"""The covariance of a fit's parameters, from differences of second order at its end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp.state import length_of
from jaxfly._core.squares import Loss, triangle
from jaxfly._core.tree import product

_SAFETY = 5  # over the slopes' estimated error


class Errors(NamedTuple):
    stderr: Array  # apart, since its square may lie beyond float32
    covariance: Array
    undetermined: Array
    freedom: Array  # the residuals, less the directions that they determine


def stencil(x: Array, nudges: Array, lower: Array, upper: Array) -> Array:
    """`x`, and two neighbours along each axis: on either side, or both on one beside a wall."""
    ahead = jnp.where(x + 2 * nudges <= upper, nudges, -nudges)
    behind = jnp.where((x - nudges >= lower) & (x + nudges <= upper), -ahead, 2 * ahead)
    return x[None] + jnp.concatenate([0 * x[None], jnp.diag(ahead), jnp.diag(behind)])


def errors_of(x: Array, residuals: Array, equalities: Array, loss: Loss, eps: Array) -> Errors:
    """All have a row for each point of the `stencil`, and `x` is in the user's units."""
    d, centre = x.shape[1], residuals[0]
    (slopes, bends, nudges), (normals, _, _) = _slopes(x, residuals), _slopes(x, equalities)
    slope, curvature = loss.slope_and_curvature(centre)
    sizes = _norms(slopes)
    noise = eps * jnp.maximum(jnp.max(sizes * jnp.abs(x[0])), _norms(centre))
    doubt = noise / (nudges * sizes) + (bends / sizes) ** 2
    is_seen = (nudges > 0) & (_SAFETY * doubt < 1)

    # Equalities leave only the directions along them, and determine the others.
    by_equalities = _norms(
        normals / jnp.maximum(jnp.abs(normals).max(axis=0, initial=0), 1e-30)[None]
    )
    sizes = jnp.where(is_seen, sizes, jnp.where(by_equalities > 0, by_equalities, 1))
    doubt = jnp.where(is_seen, doubt, 0) + eps
    columns, across = (
        jnp.where(is_seen[:, None], slopes / sizes[:, None], 0),
        jnp.zeros((d, d), x.dtype),
    )
    if normals.size:
        normals = normals / sizes[:, None]
        normals = normals / jnp.where(normals.any(axis=0), _norms(normals.T), 1)[None]
        across = product(normals, jnp.linalg.pinv(normals, rtol=jnp.finfo(x.dtype).eps ** 0.5))
    along = jnp.eye(d, dtype=x.dtype) - across
    factor = product(triangle(columns * jnp.sqrt(slope)[None]), along)
    _, singular, turn = jnp.linalg.svd(jnp.concatenate([factor, across]), full_matrices=False)

    floors = _SAFETY * product(jnp.abs(turn), doubt)
    is_null = ~(singular > floors)
    root = product(jnp.where(is_null[:, None], 0, turn / singular[:, None]), along)
    # The slopes' errors tilt a null direction a little towards every parameter.
    tilts = jnp.minimum(floors[:, None] * _norms(root.T)[None], 0.1 / d**0.5)
    is_loose = (is_null[:, None] & (jnp.abs(turn) > tilts + floors[:, None])).any(axis=0)
    freedom = len(centre) - jnp.sum(~is_null) + jnp.round(jnp.trace(across)).astype(jnp.int32)

    # Huber 1981's estimate. For plain squares it is their sum over the degrees of freedom.
    spread = _norms(slope * centre) / jnp.sqrt(freedom.astype(x.dtype))
    spread *= jnp.sqrt(slope.mean()) / jnp.maximum(curvature.mean(), 0)
    root = root * (spread / sizes)[None]
    is_moved = nudges != 0
    undetermined = is_moved & (is_loose | (freedom <= 0) | ~jnp.isfinite(spread))
    root = jnp.where(is_moved[None], root, 0)
    return Errors(_norms(root.T), product(root.T, root), undetermined, freedom)


def is_lost_in_squares(x: Array, residuals: Array) -> Array:
    """Whether the misfit and the effects of `x`, in natural sizes, are too small to be squared."""
    limits = jnp.finfo(residuals.dtype)
    least = jnp.sqrt(limits.tiny * residuals.shape[1])
    effect = _norms(_slopes(x, residuals)[0]).max(initial=0)
    return (_norms(residuals[0]) < 10 * least) & (effect > 0) & (effect * limits.eps**0.5 < least)


def _slopes(x: Array, values: Array) -> tuple[Array, Array, Array]:
    """A row for each parameter, how far its two one-sided slopes differ, and its nudge."""
    d = x.shape[1]
    a, b = (jnp.diagonal(part) - x[0] for part in (x[1 : d + 1], x[d + 1 :]))
    one = (values[1 : d + 1] - values[:1]) / a[:, None]
    other = (values[d + 1 :] - values[:1]) / b[:, None]
    has_one, has_other = (jnp.isfinite(side).all(axis=1, keepdims=True) for side in (one, other))
    one, other = jnp.where(has_one, one, other), jnp.where(has_other, other, one)
    slopes = one + (one - other) * (a / (b - a))[:, None]
    is_known = (has_one | has_other) & (a != b)[:, None]
    return jnp.where(is_known, slopes, 0), _norms(one - other), jnp.abs(a)


def _norms(rows: Array) -> Array:
    return length_of(rows) if rows.shape[-1] else jnp.zeros(rows.shape[:-1], rows.dtype)
