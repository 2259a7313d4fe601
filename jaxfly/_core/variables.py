"""The kinds of variable that `bounds` is written with."""

from typing import Any

from jaxfly._core.tree import Node, PyTree, static


class Real(Node):
    """A real variable in `[lower, upper]`, or an array of them if the bounds are arrays.

    A side may be `None` or infinite if `x0` is given. With `log=True` every decade gets an equal
    share of the search, and `lower` must be above 0.
    """

    lower: Any
    upper: Any
    log: bool = static(default=False)


class Integer(Node):
    """A whole number from `lower` to `upper`, both included, or an array of them.

    Open sides and `log` are as for `Real`.
    """

    lower: Any
    upper: Any
    log: bool = static(default=False)


class Choice(Node):
    """One of `values`.

    Among numbers the search moves along their sorted positions, so each gets an equal share of it
    however unevenly they are spaced. Any other objects are categories, which have no order. Those
    need a dict of variables and `jit=False`.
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
