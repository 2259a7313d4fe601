"""The kinds of variable that `bounds` is written with."""

from typing import Any

from jaxfly._core.tree import Node, PyTree


class Real(Node):
    """A real variable in `[lower, upper]`, or an array of them if the bounds are arrays."""

    lower: Any
    upper: Any


class Integer(Node):
    """A whole number from `lower` to `upper`, both included, or an array of them."""

    lower: Any
    upper: Any


class Choice(Node):
    """One of the numbers in `values`.

    The search moves along their sorted positions, so each value gets an equal share of it
    however unevenly they are spaced.
    """

    values: Any


class Box(Node):
    """Real variables between `lower` and `upper`: two arrays, or two pytrees of one structure.

    A single number on one side applies to every variable of the other.

    >>> box = jaxfly.Box({"w": -jnp.ones((2, 3)), "b": -1.0}, 1.0)
    >>> loss = lambda p: jnp.sum(p["w"] ** 2) + p["b"] ** 2
    >>> jaxfly.minimize(loss, box, algorithm="de").x["w"].shape
    (2, 3)
    """

    lower: PyTree
    upper: PyTree
