"""Numbers that change during a run. A move takes a schedule wherever it takes a number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._core import checks
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import Node, PyTree, static
from jaxfly.parts.contract import Context

COOLING = 1e-4 / 0.9


class Schedule(Node):
    """A number that depends on the run so far. Fields may be schedules themselves."""

    def value(self, key: Array, memory: PyTree, context: Context) -> Array:
        """The number for this batch: a scalar, or one per firefly with shape `(n, 1)`."""
        raise NotImplementedError

    def init(self, key: Array, swarm: Swarm, context: Context) -> PyTree:
        """What to remember of the first swarm."""
        return None

    def update(self, key: Array, memory: PyTree, swarm: Swarm, context: Context) -> PyTree:
        """What to remember after a generation."""
        return memory

    def info(self, memory: PyTree) -> dict[str, Array]:
        """Scalars for `History.info`."""
        return {}


Number = Any  # a float, a scalar array or a Schedule


class Cooling(Schedule):
    """`start * shrink ** (t / T)`: a geometric fall to `start * shrink` at the budget's end."""

    start: Number
    shrink: Number = COOLING

    def value(self, key: Array, memory: None, context: Context) -> Array:
        return self.start * self.shrink**context.progress


class Curve(Schedule):
    """`function(t)` for the generation `t`. An Optax schedule is such a function."""

    function: Callable[[Array], Any] = static()

    def value(self, key: Array, memory: None, context: Context) -> Array:
        return self.function(context.t)


class OfWidth(Schedule):
    """`factor * w ** power`, where `w` is the mean width of the variables that are not fixed."""

    factor: Number
    power: Number = 1.0

    def value(self, key: Array, memory: None, context: Context) -> Array:
        free = jnp.sum(context.width > 0)
        width = jnp.where(free > 0, jnp.sum(context.width / jnp.maximum(free, 1)), 1)
        return self.factor * width**self.power


def setting(name: str, value: Any, default: Callable[[Any], Number] | None = None) -> Number:
    """A checked, non-negative argument of a recipe. A plain number is passed through `default`."""
    if isinstance(value, Schedule):
        return value
    if callable(value):
        return Curve(value)
    number = checks.number(name, value, low=0)
    return number if default is None else default(number)


def _is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


def _fields(schedule: Schedule) -> tuple[list[Any], Any]:
    return jax.tree.flatten(schedule, is_leaf=lambda n: n is not schedule and _is_schedule(n))


def settle(tree: PyTree, visit: Callable[[int, Schedule], Any]) -> PyTree:
    """`tree` with its schedules replaced by `visit(index, schedule)`, inner ones first."""
    visited = 0

    def replace(node: Any) -> Any:
        nonlocal visited
        if not _is_schedule(node):
            return node
        fields, structure = _fields(node)
        settled = structure.unflatten([replace(field) for field in fields])
        visited += 1
        return visit(visited - 1, settled)

    return jax.tree.map(replace, tree, is_leaf=_is_schedule)
