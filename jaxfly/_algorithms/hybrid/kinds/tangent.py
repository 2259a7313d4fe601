"""The linear models of a fit's residuals and constraints at a point, and their best step."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds.damping import damped_step
from jaxfly._algorithms.hybrid.kinds.gauge import Gauge
from jaxfly._algorithms.sqp import dense, descent
from jaxfly._core.rank import Score
from jaxfly._core.squares import triangle
from jaxfly._core.tree import Node, dot
from jaxfly.parts import Context

_LEAST_SLOPE = 1e-3  # where the residuals say nothing, constraints still need a bowl to be met in


class Tangent(Node):
    """Slopes are per unit of the `way` from `x`."""

    x: Array
    value: Array
    slopes: Array  # the value changes as `|slopes @ way + rest|^2` does
    rest: Array
    limits: Array  # the constraints
    normals: Array
    gauge: Gauge
    is_whole: Array  # whether every neighbour had a value

    @classmethod
    def unknown(cls, x: Array, unit: Array, context: Context) -> Self:
        d, k = len(x), context.constraints.count
        slopes, limits, normals = (jnp.zeros(shape, x.dtype) for shape in ((d, d), k, (k, d)))
        value, gauge = jnp.full((), jnp.inf, x.dtype), Gauge.guessed(x, unit, context)
        return cls(x, value, slopes, jnp.zeros_like(x), limits, normals, gauge, jnp.bool_(True))

    @classmethod
    def of(cls, rows: Array, score: Score, gauge: Gauge, eps: Array, context: Context) -> Self:
        """From a point and its neighbour along each axis."""
        x, model, limits = rows[0], context.model, context.constraints.values
        nudges, has_value = way(x, jnp.diagonal(rows[1:]), context), score.violation[1:] < jnp.inf
        per_unit = jnp.where(has_value & (nudges != 0), 1 / nudges, 0)[None]
        value, slopes = score.value[0].astype(x.dtype), model.changes.astype(x.dtype) * per_unit
        return cls(
            x=x,
            value=value,
            slopes=slopes,
            rest=model.rest.astype(x.dtype),
            limits=limits[0],
            normals=jnp.where(has_value[None], (limits[1:] - limits[:1]).T * per_unit, 0),
            gauge=gauge.measured(x, slopes, value, eps, model.number, context),
            is_whole=(has_value | ~context.continuous).all(),
        )

    def step(self, radius: Array, context: Context) -> tuple[Array, Array]:
        """The best point within `radius`, in the gauge's lengths, and the multipliers."""
        lengths = self.gauge.lengths
        slopes = self.slopes * lengths[None]
        size = jnp.maximum(jnp.abs(slopes).max(), jnp.abs(self.rest).max())
        size = jnp.where(size > 0, size, 1)
        slopes, rest = slopes / size, self.rest / size
        below, above = (way(self.x, wall, context) for wall in (context.lower, context.upper))
        if context.constraints.count:
            walls = context.replace(lower=self.x + below, upper=self.x + above)
            z, multipliers = self._constrained_step(slopes, rest, radius, walls)
        else:
            z, _ = damped_step(slopes, rest, radius, (below / lengths, above / lengths))
            multipliers = self.limits
        x = jnp.where(z <= below / lengths, context.lower, _after(self.x, lengths * z, context))
        x = context.space.clip(jnp.where(z >= above / lengths, context.upper, x))
        return jnp.where(context.continuous & (z != 0), x, self.x), 2 * size**2 * multipliers

    def merit(self, prices: Array, context: Context) -> Array:
        return self.value + dot(prices, self._breaches(self.limits, context))

    def promise(self, x: Array, prices: Array, context: Context) -> Array:
        """By how much the models say that the merit is lower at `x`."""
        step = way(self.x, x, context)
        change, ahead = dot(self.slopes, step), self.limits + dot(self.normals, step)
        relief = self._breaches(self.limits, context) - self._breaches(ahead, context)
        return dot(prices, relief) - dot(change, change + 2 * self.rest)

    def pull(self, context: Context) -> Array:
        """The most that one parameter alone promises. On a kink it stays large."""
        gradient, squares = dot(self.rest, self.slopes), jnp.sum(self.slopes**2, axis=0)
        room = jnp.where(gradient > 0, self.x - context.lower, context.upper - self.x)
        room = jnp.minimum(room, self.gauge.lengths)
        gains = jnp.minimum(gradient**2 / squares, jnp.abs(gradient) * room)
        return jnp.max(gains, where=squares > 0, initial=0)

    def is_feasible(self, context: Context) -> Array:
        allowed = context.constraints
        return ((self.limits >= allowed.lower) & (self.limits <= allowed.upper)).all()

    def _constrained_step(
        self, slopes: Array, rest: Array, radius: Array, context: Context
    ) -> tuple[Array, Array]:
        """`sqp`'s programme, with the damped model in place of its own curvature."""
        d, lengths = len(rest), self.gauge.lengths
        columns = jnp.concatenate([slopes.T, rest[None]])
        beside = _LEAST_SLOPE * jnp.eye(d + 1, d, dtype=rest.dtype)
        factor = triangle(jnp.concatenate([columns, beside], axis=1))
        _, root = damped_step(factor[:d, :d], factor[:d, d], radius, None)
        programme = descent.start(self.x, lengths, context)
        programme = programme.replace(root=root, margins=self._margins(context))
        gradients = jnp.concatenate([dot(rest, slopes)[None], self.normals * lengths[None]])
        y, multipliers, _ = dense.solve(
            programme, dot(gradients, root), self.limits, context, jnp.bool_(True), False
        )
        z, longest = dot(root, y), jnp.maximum(2 * radius, 1e-3)  # a small breach is always mended
        return z / jnp.maximum(jnp.linalg.norm(z) / longest, 1), multipliers

    def _margins(self, context: Context) -> Array:
        """How far inside each constraint to aim, so that rounding leaves it met."""
        reach = jnp.abs(self.x) + self.gauge.lengths
        sizes = dot(jnp.abs(self.normals), reach) + jnp.abs(self.limits)
        half_band = (context.constraints.upper - context.constraints.lower) / 2
        return jnp.minimum(8 * self.gauge.eps * sizes, half_band)

    def _breaches(self, values: Array, context: Context) -> Array:
        beyond = jnp.maximum(context.constraints.lower - values, values - context.constraints.upper)
        return jnp.maximum(beyond + self._margins(context) / 2, 0)


def way(x: Array, to: Array, context: Context) -> Array:
    """Straight in open variables, whose coordinates would bend even a linear model's valley."""
    if (is_sinh := context.space.is_sinh) is False:
        return to - x
    u, v = jnp.where(is_sinh, x, 0), jnp.where(is_sinh, to, 0)
    rise = 2 * jnp.cosh((u + v) / 2) * jnp.sinh((v - u) / 2)  # sinh(v) - sinh(u)
    return jnp.where(is_sinh, rise / jnp.cosh(u), to - x)


def _after(x: Array, step: Array, context: Context) -> Array:
    if (is_sinh := context.space.is_sinh) is False:
        return x + step
    u = jnp.where(is_sinh, x, 0)
    return jnp.where(is_sinh, jnp.arcsinh(jnp.sinh(u) + jnp.cosh(u) * step), x + step)
