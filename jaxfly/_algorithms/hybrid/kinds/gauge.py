"""How far each parameter of a fit can move before its effect bends, and before it shows at all."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp.state import length_of
from jaxfly._core.tree import Node
from jaxfly.parts import Context

_LONGEST_NUDGE = 0.1  # of a length


class Gauge(Node):
    """In the box's units. A parameter's *term* is its size times the residuals' slope along it."""

    unit: Array  # each one's natural size, where it is itself small
    lengths: Array  # its natural size, or less if that changes the residuals by a typical term
    grains: Array  # the move that changes them by the largest term, which sets their rounding
    eps: Array
    noise: Array  # the length of the residuals' rounding errors
    blur: Array  # what rounding hides of the sum of squares

    @classmethod
    def guessed(cls, x: Array, unit: Array, context: Context) -> Self:
        lengths, zero = _natural(x, unit, context), jnp.zeros((), x.dtype)
        # As wide as float32 needs, until the residuals have shown their precision.
        return cls(
            unit, lengths, lengths, zero + 2.0**-23 * 1e-3 + jnp.finfo(x.dtype).eps, zero, zero
        )

    def measured(
        self, x: Array, slopes: Array, value: Array, eps: Array, count: Array, context: Context
    ) -> Self:
        natural, steepness = self.natural(x, context), length_of(slopes.T)
        terms, misfit = steepness * context.space.magnitude(x), jnp.sqrt(value)
        largest = jnp.maximum(terms.max(), misfit)
        place = jnp.sum(terms[:, None] > terms[None], axis=1)
        middle = jnp.max(terms, where=place <= len(x) // 2, initial=0)
        typical = jnp.maximum(jnp.maximum(middle, 1e-3 * largest), misfit)
        eps = jnp.maximum(eps, jnp.finfo(x.dtype).eps).astype(x.dtype)
        noise = eps * jnp.maximum(largest, jnp.max(steepness * jnp.abs(x)))
        return self.replace(
            lengths=jnp.where(typical < natural * steepness, typical / steepness, natural),
            grains=jnp.where(steepness > 0, largest / steepness, jnp.inf),
            eps=eps,
            noise=noise,
            blur=2 * eps * value + noise * (misfit / jnp.sqrt(count).astype(x.dtype) + noise),
        )

    def natural(self, x: Array, context: Context) -> Array:
        return _natural(x, self.unit, context)

    @property
    def sees_all(self) -> Array:
        """Whether every parameter has an effect."""
        return (self.grains < self.lengths / self.eps / 100).all()

    def forward(self, x: Array, context: Context) -> Array:
        """The nudges that balance rounding against curvature in a forward difference."""
        return self._nudges(jnp.sqrt(self.eps * self.grains / self.lengths), x, context)

    def central(self, x: Array, context: Context) -> Array:
        return self._nudges((self.eps * self.grains / self.lengths) ** (1 / 3), x, context)

    def _nudges(self, shares: Array, x: Array, context: Context) -> Array:
        least = 4 * jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), context.space.magnitude(x))
        nudges = jnp.maximum(self.lengths * jnp.minimum(shares, _LONGEST_NUDGE), least)
        return jnp.where(context.continuous, jnp.minimum(nudges, context.width / 4), 0)


def _natural(x: Array, unit: Array, context: Context) -> Array:
    natural = jnp.minimum(jnp.maximum(context.space.magnitude(x), unit), context.width)
    return jnp.where(context.continuous, natural, 1)
