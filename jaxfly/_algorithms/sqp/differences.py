"""Slopes of the objective and of each constraint, from a batch of nudged points at a time.

Forward differences take one point per free variable. Second-order ones take two: either side of
`x`, or both on one side next to a wall.
"""

import jax.numpy as jnp
from jax import Array

from jaxfly._core.tree import Node, dot
from jaxfly.parts import Context


class Stencil(Node):
    """Where the points lie. Variables whose `unit` is 0 are held still."""

    x: Array
    unit: Array
    second_order: Array
    fineness: Array  # the share of the usual spacing that second-order differences use
    measured: Array | None = None  # the best spacing in units, if noise and curvature were sounded

    @property
    def count(self) -> Array:
        return jnp.sum(self.unit > 0, dtype=jnp.int32) << self.second_order.astype(jnp.int32)

    def scale(self, context: Context) -> Array:
        """The distance over which the slopes are presumed to change."""
        size = jnp.abs(self.x)
        # Once every variable is far below its unit, the box was only a stand-in for no bounds.
        share = 100 * jnp.max(size / jnp.where(self.unit > 0, self.unit, jnp.inf))
        least = jnp.minimum(self.unit, jnp.maximum(jnp.where(share > 0, share, 1) * self.unit, 1))
        return jnp.minimum(jnp.maximum(size, least), context.width)

    def spacing(self, eps: Array, context: Context) -> Array:
        """The nudge that balances rounding against curvature."""
        scale = self.scale(context)
        rounding = eps * jnp.maximum(jnp.abs(self.x) / scale, 1)
        share = jnp.where(self.second_order, self.fineness * jnp.cbrt(rounding), jnp.sqrt(rounding))
        if self.measured is not None:
            least = jnp.where(self.second_order, share, 100 * rounding)
            share = jnp.maximum(self.measured * self.unit / scale, least)
        return jnp.where(self.unit > 0, scale * jnp.minimum(share, 0.25), 0)

    def points(self, first: Array, n: int, spacing: Array, context: Context) -> tuple[Array, Array]:
        """Points `first` to `first + n`, and which of them exist."""
        nudged, is_second = self._rows(first, n)
        ahead = jnp.where(self.x + 2 * spacing <= context.upper, spacing, -spacing)
        behind = jnp.where(self._is_central(spacing, context), -ahead, 2 * ahead)
        nudges = jnp.where(is_second, behind[None], ahead[None])
        return self.x[None] + jnp.where(nudged, nudges, 0), nudged.any(axis=1)

    def read(
        self, first: Array, points: Array, changes: Array, spacing: Array, context: Context
    ) -> tuple[Array, Array]:
        """What those points add to each term's slopes per unit, and to its second differences.

        `changes` has a row for each point and a column for each term.
        """
        nudged, is_second = self._rows(first, len(points))
        central = self._is_central(spacing, context)[None]
        weights = jnp.where(central, 0.5, jnp.where(is_second, -1, 2))
        weights = jnp.where(self.second_order, weights, 1).astype(points.dtype)
        nudges = (points - self.x[None]) / self.unit[None]  # as rounded, not as meant
        slopes = dot(changes.T, jnp.where(nudged & (nudges != 0), weights / nudges, 0))
        curls = jnp.where(nudged, jnp.where(central | is_second, 1, -2), 0).sum(axis=1)
        return slopes, dot(curls.astype(changes.dtype), changes)

    def _is_central(self, spacing: Array, context: Context) -> Array:
        return (self.x - spacing >= context.lower) & (self.x + spacing <= context.upper)

    def _rows(self, first: Array, n: int) -> tuple[Array, Array]:
        free = self.unit > 0
        place = jnp.cumsum(free, dtype=jnp.int32) - 1
        slot = first + jnp.arange(n, dtype=jnp.int32)[:, None]
        is_second = slot > place[-1]
        own = slot - jnp.where(is_second & self.second_order, place[-1] + 1, 0)
        return free[None] & (own == place[None]), is_second
