"""Residuals: what they cost, and a linear model of them whose size is not their number."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core.tree import Node, PyTree, static

LOSSES = ("linear", "soft_l1", "huber", "cauchy")
_LEAST_CURVATURE = 0.1  # of an outlier's loss, as a share of its slope
_FEW_COLUMNS, _FEW_TERMS = 12, 8


class Loss(Node):
    """`scale^2 * rho((r / scale)^2)`, as in SciPy."""

    scale: Any
    name: str = static()

    def total(self, residuals: Any, xp: Any) -> Any:
        """Along the last axis."""
        if self.name == "linear":
            return xp.sum(residuals**2, axis=-1)
        z = (residuals / self.scale) ** 2
        if self.name == "soft_l1":
            rho = 2 * z / (xp.sqrt(1 + z) + 1)
        else:
            rho = xp.log1p(z) if self.name == "cauchy" else xp.where(z > 1, 2 * xp.sqrt(z) - 1, z)
        return self.scale**2 * xp.sum(rho, axis=-1)

    def slope_and_curvature(self, residuals: Array) -> tuple[Array, Array]:
        """`rho'` and `rho' + 2 z rho''`."""
        z, one = (
            (residuals / jnp.asarray(self.scale, residuals.dtype)) ** 2,
            jnp.ones_like(residuals),
        )
        if self.name == "soft_l1":
            return (1 + z) ** -0.5, (1 + z) ** -1.5
        if self.name == "cauchy":
            return 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)
        if self.name == "huber":
            return jnp.maximum(z, 1) ** -0.5, jnp.where(z > 1, 0, one)
        return one, one


class Model(NamedTuple):
    """Of a point and `d` neighbours. A share `s` of their moves costs `|changes @ s + rest|^2`.

    That is up to a constant, for the linear model of the residuals.
    """

    changes: Array  # (d, d)
    rest: Array
    eps: Array  # float32's, if the residuals fit into that, and otherwise their own
    number: Array  # of residuals


def flat(residuals: PyTree, xp: Any, leading: int = 1) -> Any:
    leaves = jax.tree.leaves(residuals)
    return xp.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)


def summed(terms: Array) -> Array:
    """Along the last axis. A few are added one by one, which under `vmap` is far faster."""
    if not 0 < terms.shape[-1] <= _FEW_TERMS:
        return jnp.sum(terms, axis=-1)
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=-1))


def _rounding_in(residuals: Array) -> Array:
    is_narrow = lax.reduce_precision(residuals, exponent_bits=11, mantissa_bits=23) == residuals
    is_narrow |= ~jnp.isfinite(residuals)
    wide = jnp.finfo(residuals.dtype).eps
    return jnp.where(wide < 2.0**-23 and is_narrow.all(), 2.0**-23, wide).astype(residuals.dtype)


def model_of(residuals: Array, loss: Loss) -> Model:
    """From a row for the point, and one for each neighbour. One that failed shows no change."""
    centre, changes = residuals[0], residuals[1:] - residuals[:1]
    if loss.name != "linear":  # so that the squares have the loss's slope and curvature
        slope, curvature = loss.slope_and_curvature(centre)
        weights = jnp.sqrt(jnp.maximum(curvature, _LEAST_CURVATURE * slope))
        centre, changes = centre * slope / weights, changes * weights[None]
    changes = jnp.where(jnp.isfinite(jnp.sum(changes**2, axis=1))[:, None], changes, 0)
    factor = triangle(jnp.concatenate([changes, centre[None]]))
    count = jnp.full((), len(centre), centre.dtype)
    return Model(factor[:-1, :-1], factor[:-1, -1], _rounding_in(residuals), count)


def triangle(columns: Array) -> Array:
    """The square `R` of `columns.T = Q @ R`."""
    k, m = columns.shape
    if k <= _FEW_COLUMNS:  # under `vmap`, LAPACK would take each small matrix alone
        return orthogonalised(columns)[1]
    return jnp.linalg.qr(jnp.pad(columns, ((0, 0), (0, max(k - m, 0)))).T, mode="r")


def orthogonalised(columns: Array) -> tuple[Array, Array]:
    """What is left of each row beside those before it, and `R`: modified Gram-Schmidt."""
    index = jnp.arange(len(columns))

    def remove(left: Array, j: Any) -> tuple[Array, Array]:
        overlaps = summed(left * left[j][None])
        shares = overlaps / jnp.where(overlaps[j] > 0, overlaps[j], jnp.inf)
        row = jnp.where(index >= j, shares, 0) * jnp.sqrt(overlaps[j])
        return left - jnp.where(index > j, shares, 0)[:, None] * left[j][None], row

    if len(columns) > _FEW_TERMS // 2:
        return lax.scan(remove, columns, index)
    rows = []
    for j in range(len(columns)):
        columns, row = remove(columns, j)
        rows.append(row)
    return columns, jnp.stack(rows)
