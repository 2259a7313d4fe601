"""The flat box that algorithms search, and the map between it and the user's variables."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._core import checks
from jaxfly._core.tree import Node, PyTree, array_module, is_traced, static


class Leaf(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype


class Choices(Node):
    columns: Array  # (m,)
    values: Array  # (m, most values), each row sorted and padded with its last


class Space(Node):
    """A box of `d` coordinates.

    A discrete variable is a coordinate that gets rounded. Its interval reaches half a step past
    its first and last value, so that those are as likely as the rest.
    """

    lower: Array
    upper: Array
    discrete: Array | None
    choices: Choices | None
    structure: Any = static()
    leaves: tuple[Leaf, ...] = static()

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def is_fixed(self) -> np.ndarray:
        """The coordinates that are known to have one value. Traced bounds have none."""
        if is_traced((self.lower, self.upper, self.discrete)):
            return np.zeros(self.dim, bool)
        return np.subtract(self.upper, self.lower) <= (
            0 if self.discrete is None else self.discrete
        )

    @property
    def free_dim(self) -> int:
        return max(self.dim - int(self.is_fixed.sum()), 1)

    @property
    def entire(self) -> "Space":
        """With the coordinates of fixed variables, which `Pinned` leaves out."""
        return self

    def searched(self, u: Array) -> Array:
        """Points of `entire` as points of this box."""
        return u

    @property
    def unscaled(self) -> "Space":
        """The variables in their own units. From here to `clip`, only `Scaled` needs them."""
        return self

    @property
    def anchors(self) -> Array | None:
        """What a state's coordinates mean nothing without."""
        return None

    @property
    def is_bent(self) -> Array | bool:
        """The coordinates in which 1 is a natural step, wherever a point lies."""
        return False

    @property
    def is_sinh(self) -> Array | bool:
        """The coordinates whose variables are linear in their hyperbolic sines."""
        return False

    def magnitude(self, u: Array) -> Array:
        """The move of each coordinate that, at its present rate, changes its variable by itself."""
        return jnp.abs(u)

    def outward(self, u: Array) -> Array:
        """A point of the box as one of `unscaled`."""
        return u

    def inward(self, x: Array) -> Array:
        return x

    def scatter(self, u: Array) -> Array:
        """A uniform point of the box as one of the first swarm."""
        return u

    def with_even_units(self, even: bool) -> "Space":
        """Whether like variables, if no `scale` was given, share one unit or each has its own."""
        return self

    def is_at_open_end(self, u: Any) -> bool:
        return False

    def clip(self, x: Array) -> Array:
        """The nearest point of the box. Written with comparisons so that NaN lands inside too."""
        return jnp.where(x > self.lower, jnp.where(x < self.upper, x, self.upper), self.lower)

    def snap(self, x: Array) -> Array:
        if self.discrete is None:
            return x
        rounded = jnp.clip(jnp.round(x), self.lower + 0.5, self.upper - 0.5)
        return jnp.where(self.discrete, rounded, x)

    def decode(self, x: Array) -> PyTree:
        """One flat point as the user's variables."""
        x = self.snap(x)
        if self.choices is not None:
            columns, values = self.choices.columns, jnp.asarray(self.choices.values)
            x = x.at[columns].set(values[jnp.arange(len(columns)), x[columns].astype(jnp.int32)])
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self.leaves])
        return self.structure.unflatten(
            piece.reshape(leaf.shape).astype(leaf.dtype)
            for piece, leaf in zip(jnp.split(x, ends[:-1]), self.leaves, strict=True)
        )

    def encode(self, points: PyTree, *, strict: bool = True) -> Array:
        """One or several of the user's points as rows; `strict` refuses any outside the space."""
        given = self.rows(points)
        x = jnp.asarray(given)
        if self.choices is not None:
            columns = self.choices.columns
            gap = jnp.abs(x[:, columns, None] - self.choices.values[None])
            x = x.at[:, columns].set(jnp.argmin(gap, axis=-1).astype(x.dtype))
        x = jax.vmap(lambda row: self.snap(self.clip(row)))(x)
        if strict and not is_traced(x):
            for row, column in np.argwhere(self.moved(given, x))[:1]:
                raise ValueError(
                    f"x0 has {given[row, column]!s} for variable {column}, which bounds do not "
                    f"allow. The nearest allowed value is {self._values(x)[row, column]!s}."
                )
        return x

    def moved(self, given: Array, encoded: Array) -> Array:
        """Where `encode` has had to change the `rows` that it was given."""
        nearest = self._values(encoded)
        close = array_module((given, nearest)).isclose
        return ~close(given, nearest, rtol=4 * np.finfo(given.dtype).eps, atol=0)

    def _values(self, x: Array) -> Any:
        return self.rows(jax.vmap(self.decode)(x))

    def rows(self, points: PyTree, name: str = "x0") -> Any:
        """One or several of the user's points side by side, with their values as they are."""
        xp = array_module(points)
        checks.real_numbers(name, points)
        try:
            pieces = [xp.asarray(p, self.dtype) for p in self.structure.flatten_up_to(points)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold numbers in the structure of bounds, {self.structure}; "
                f"got {points!r}."
            ) from error
        several = pieces[0].shape[:1] if pieces[0].ndim > len(self.leaves[0].shape) else ()
        for piece, leaf in zip(pieces, self.leaves, strict=True):
            one_number = piece.shape == () and leaf.shape == (1,)
            if piece.shape != several + leaf.shape and not one_number:
                raise ValueError(
                    f"{name}{leaf.name} has shape {piece.shape}, but bounds{leaf.name} has "
                    f"{leaf.shape}. Give one point, or several along a leading axis."
                )
        return xp.concatenate([piece.reshape(math.prod(several), -1) for piece in pieces], axis=1)
