"""What a descent remembers, and the merit by which it judges points.

Steps are `unit * root @ y`, where `root @ root.T` is BFGS's inverse Hessian of the Lagrangian. In
`y` the model is a round bowl, so the best step is the allowed point nearest to the bowl's centre.
With many variables `root` holds the last steps instead, and `y` is a step in units.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfly._algorithms.sqp.differences import Stencil
from jaxfly._core.tree import Node, dot
from jaxfly.parts import Constraints, Context

START, SLOPES, LINE, CONVERGED, STUCK = range(5)


class Line(Node):
    """The path `length * y + length^2 * bend`, and how the search along it stands."""

    y: Array
    bend: Array
    promise: Array  # the merit's slope at the point reached
    length: Array  # from there to the next try
    travelled: Array


class Descent(Node):
    stencil: Stencil
    terms: Array  # the objective and then each constraint, at `x`
    slopes: Array  # their gradients, per unit
    curl: Array  # the sum of the Lagrangian's second differences
    root: Any
    phase: Array
    count: Array  # points or tries made in this phase
    steps: Array  # since `root` was last reset
    line: Line
    gradient: Array  # the Lagrangian's, where the line began
    multipliers: Array
    prices: Array  # what the merit charges for a unit of each constraint's violation
    margins: Array  # how far inside each constraint to aim, so that rounding leaves it met

    @property
    def x(self) -> Array:
        return self.stencil.x

    @property
    def is_over(self) -> Array:
        return self.phase >= CONVERGED

    @property
    def is_pressed(self) -> Array:
        """Whether any constraint has stood in the way."""
        return self.prices.any()

    @property
    def eps(self) -> Array:
        return rounding_of(self.terms[0])

    def spacing(self, context: Context) -> Array:
        return self.stencil.spacing(self.eps, context)

    @property
    def blur(self) -> Array:
        """The change in the merit that rounding hides."""
        return 2 * self.eps * jnp.abs(self.terms[0]) + jnp.sum(self.prices * self.margins) / 4

    def step(self, y: Array) -> Array:
        return self.stencil.unit * (dot(self.root, y) if self.is_dense else y)

    @property
    def is_dense(self) -> bool:
        return not isinstance(self.root, Node)

    @property
    def per_unit(self) -> Array:
        return 1 / jnp.where(self.stencil.unit > 0, self.stencil.unit, jnp.inf)

    @property
    def lagrangian_gradient(self) -> Array:
        return self.slopes[0] + dot(self.multipliers, self.slopes[1:])

    def room(self, context: Context) -> tuple[Array, Array]:
        """How many units each variable may fall and rise."""
        return (self.x - context.lower) * self.per_unit, (context.upper - self.x) * self.per_unit

    def slack(self, values: Array, context: Context) -> tuple[Array, Array]:
        """How far each constraint may fall and rise from these values."""
        limits = context.constraints
        return values - self.margins - limits.lower, limits.upper - self.margins - values

    def is_feasible(self, constraints: Constraints) -> Array:
        values = self.terms[1:]
        return ((values >= constraints.lower) & (values <= constraints.upper)).all()

    def breaches(self, values: Array, constraints: Constraints) -> Array:
        beyond = jnp.maximum(constraints.lower - values, values - constraints.upper)
        return jnp.maximum(beyond + self.margins, 0)

    def fine(self, values: Array, constraints: Constraints) -> Array:
        """What the merit adds to the objective where the constraints have these values."""
        return jnp.sum(self.prices * self.breaches(values, constraints))


def rounding_of(value: Array) -> Array:
    """The relative rounding of a function's value. It may work in float32 on float64 points."""
    is_narrow = lax.reduce_precision(value, exponent_bits=11, mantissa_bits=23) == value
    return jnp.where(is_narrow, 2.0**-23, jnp.finfo(value.dtype).eps).astype(value.dtype)


def length_of(rows: Array) -> Array:
    """Euclidean, along the last axis, without squares that overflow."""
    largest = jnp.abs(rows).max(axis=-1, keepdims=True)
    scaled = rows / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled**2, axis=-1))
