"""A quadratic model that is measured along its own axes, where no stiff direction hides another.

With a point for every pair of axes, that gives Newton's method. With the axes alone, BFGS supplies
what lies between them.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._core.tree import Node, dot


def rows_for(dim: int, pairs: bool) -> int:
    return 1 + 2 * dim + pairs * dim * (dim - 1) // 2


def has_pairs(rows: int, dim: int) -> bool:
    """Whether so many rows hold the whole stencil, and a step besides."""
    return rows > rows_for(dim, pairs=True)


def stencil(arms: Array, pairs: bool) -> Array:
    """The centre, each arm forwards, each backwards, and perhaps each pair together."""
    i, j = np.triu_indices(len(arms) * pairs, 1)
    return jnp.concatenate([jnp.zeros_like(arms[:1]), arms, -arms, arms[i] + arms[j]])


class Bowl(Node):
    """`slope @ p + curvature @ p**2 / 2`, for a step of `axes @ p`."""

    axes: Array
    curvature: Array
    slope: Array

    @classmethod
    def of(cls, slope: Array, hessian: Array, is_free: Array) -> Self:
        """Curvature counts by its size, so that a step leads away from a saddle."""
        eps = jnp.finfo(slope.dtype).eps
        top = jnp.maximum(jnp.abs(hessian).max(), eps * jnp.abs(slope).max())
        top = jnp.where(top > 0, top, 1)
        apart = jnp.eye(len(slope), dtype=slope.dtype)
        sizes, axes = jnp.linalg.eigh(
            jnp.where(is_free[:, None] & is_free[None], hessian / top, apart)
        )
        curvature = jnp.maximum(top * jnp.maximum(jnp.abs(sizes), eps), jnp.finfo(top.dtype).tiny)
        return cls(axes, curvature, dot(jnp.where(is_free, slope, 0), axes))

    @property
    def distance(self) -> Array:
        """To its bottom."""
        return jnp.linalg.norm(self.slope / self.curvature)

    def steps(self, radii: Array) -> Array:
        """About its lowest point within each radius, by one iteration of More & Sorensen 1983."""
        top, radii = self.curvature.max(), radii[:, None]
        slope, curvature = self.slope[None] / top, self.curvature[None] / top
        damped = curvature + jnp.maximum(jnp.abs(slope) / radii - curvature, 0).max(
            1, keepdims=True
        )
        shares = (slope / damped / radii) ** 2
        square, rate = (part.sum(axis=1, keepdims=True) for part in (shares, shares / damped))
        return -slope / (damped + jnp.where(square > 1, (jnp.sqrt(square) - 1) * square / rate, 0))

    def gain_within(self, radius: Array | float) -> Array:
        (step,) = self.steps(jnp.full(1, radius, self.slope.dtype))
        gain = -dot(self.slope + self.curvature * step / 2, step)
        return jnp.where(gain > 0, gain, 0)

    def differences(self, values: Array, nudges: Array) -> tuple[Array, Array]:
        """The slope and the Hessian along the axes. This bowl stands in for points that failed."""
        d, rise = len(nudges), self.curvature * nudges**2
        ahead, behind, corners = jnp.split(values[1:] - values[0], [d, 2 * d])

        def mended(side: Array, other: Array) -> Array:
            guess = jnp.where(jnp.isfinite(other), rise - other, rise / 2)
            return jnp.where(jnp.isfinite(side), side, guess)

        ahead, behind = mended(ahead, behind), mended(behind, ahead)
        rises = jnp.diag(ahead + behind)
        if corners.size:
            places = np.zeros((d, d), int)
            places[np.triu_indices(d, 1)] = np.arange(corners.size)
            twists = corners[places + places.T] - ahead[:, None] - ahead[None]
            rises += jnp.where(jnp.isfinite(twists) & ~np.eye(d, dtype=bool), twists, 0)
        return (ahead - behind) / (2 * nudges), rises / nudges[:, None] / nudges[None]

    def after_step(self, measured: Array, step: Array, turn: Array, is_known: Array) -> Array:
        """BFGS's Hessian along the axes, where `step` has changed the slope by `turn`.

        An axis that is a little off measures some of a stiffer one, so curvature rises slowly.
        """
        diagonal = jnp.where(is_known, jnp.minimum(measured, 2 * self.curvature), measured)
        push = diagonal * step
        seen, expected = dot(step, turn), dot(step, push)
        update = jnp.outer(turn, turn / seen) - jnp.outer(push, push / expected)
        is_usable = is_known & (seen > 1e-3 * expected) & (expected > 0)
        return jnp.diag(diagonal) + jnp.where(is_usable, update, 0)
