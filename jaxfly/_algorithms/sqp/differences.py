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
        cube_root = jnp.exp(jnp.log(rounding) / 3)  # XLA's own is slow on a CPU
        share = jnp.where(self.second_order, self.fineness * cube_root, jnp.sqrt(rounding))
        if self.measured is not None:
            least = jnp.where(self.second_order, share, 100 * rounding)
            share = jnp.maximum(self.measured * self.unit / scale, least)
        return jnp.where(self.unit > 0, scale * jnp.minimum(share, 0.25), 0)

    def points(self, first: Array, n: int, spacing: Array, context: Context) -> tuple[Array, Array]:
        """Points `first` to `first + n`, and which of them exist."""
        column, is_second, exists = self._rows(first, n)
        ahead = jnp.where(self.x + 2 * spacing <= context.upper, spacing, -spacing)
        behind = jnp.where(self._is_central(spacing, context), -ahead, 2 * ahead)
        nudged = self.x[column] + exists * jnp.where(is_second, behind[column], ahead[column])
        return jnp.tile(self.x, (n, 1)).at[jnp.arange(n), column].set(nudged), exists

    def read(
        self, first: Array, points: Array, changes: Array, spacing: Array, context: Context
    ) -> tuple[Array, Array]:
        """What those points add to each term's slopes per unit, and to its second differences.

        `changes` has a row for each point and a column for each term.
        """
        column, is_second, exists = self._rows(first, len(points))
        central = self._is_central(spacing, context)[column]
        weights = jnp.where(central, 0.5, jnp.where(is_second, -1, 2))
        weights = jnp.where(self.second_order, weights, 1).astype(points.dtype)
        moved = points[jnp.arange(len(points)), column]  # as rounded, not as meant
        nudges = (moved - self.x[column]) / self.unit[column]
        rates = changes * jnp.where(exists & (nudges != 0), weights / nudges, 0)[:, None]
        slopes = jnp.zeros((changes.shape[1], len(self.x)), rates.dtype).at[:, column].add(rates.T)
        curls = exists * jnp.where(central | is_second, 1, -2)
        return slopes, dot(curls.astype(changes.dtype), changes)

    def _is_central(self, spacing: Array, context: Context) -> Array:
        return (self.x - spacing >= context.lower) & (self.x + spacing <= context.upper)

    def _rows(self, first: Array, n: int) -> tuple[Array, Array, Array]:
        """Each one's variable, whether it is that one's second point, and whether it exists."""
        free = jnp.cumsum(self.unit > 0, dtype=jnp.int32)
        slot = first + jnp.arange(n, dtype=jnp.int32)
        is_second = slot >= free[-1]
        own = slot - jnp.where(is_second & self.second_order, free[-1], 0)
        method = "compare_all" if len(free) <= 256 else "scan_unrolled"
        column = jnp.searchsorted(free, own, side="right", method=method)
        return jnp.minimum(column, len(free) - 1), is_second, own < free[-1]
