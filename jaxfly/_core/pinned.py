"""A box without the coordinates of fixed variables, so that those count for nothing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._core.space import Space
from jaxfly._core.tree import PyTree


class Pinned(Space):
    """The coordinates `free` of `whole`."""

    whole: Space
    free: Array

    @property
    def entire(self) -> Space:
        return self.whole

    def searched(self, u: Array) -> Array:
        return u[..., self.free]

    @property
    def unscaled(self) -> Space:
        return self.whole.unscaled

    @property
    def anchors(self) -> Array | None:
        return self.whole.anchors

    @property
    def is_bent(self) -> Array:
        return jnp.broadcast_to(self.whole.is_bent, self.whole.dim)[self.free]

    @property
    def is_sinh(self) -> Array | bool:
        return self.whole.is_sinh is not False and jnp.asarray(self.whole.is_sinh)[self.free]

    def magnitude(self, u: Array) -> Array:
        return self.whole.magnitude(self._filled(u))[self.free]

    def outward(self, u: Array) -> Array:
        return self.whole.outward(self._filled(u))

    def inward(self, x: Array) -> Array:
        return jnp.asarray(self.whole.inward(x))[self.free]

    def scatter(self, u: Array) -> Array:
        return self.whole.scatter(self._filled(u))[self.free]

    def snap(self, u: Array) -> Array:
        return self.whole.snap(self._filled(u))[self.free]

    def decode(self, u: Array) -> PyTree:
        return self.whole.decode(self._filled(u))

    def encode(self, points: PyTree, *, strict: bool = True) -> Array:
        return self.whole.encode(points, strict=strict)[:, self.free]

    def with_even_units(self, even: bool) -> "Pinned":
        whole = self.whole.with_even_units(even)
        return self.replace(whole=whole, lower=whole.lower[self.free], upper=whole.upper[self.free])

    def is_at_open_end(self, u: Any) -> bool:
        filled = np.zeros((len(u), self.whole.dim))
        filled[:, np.asarray(self.free)] = u
        return self.whole.is_at_open_end(filled)

    def _filled(self, u: Array) -> Array:
        lower, upper = jnp.asarray(self.whole.lower), self.whole.upper
        return (lower + (upper - lower) / 2).at[self.free].set(u, unique_indices=True)


def pinned(space: Space) -> Space:
    """`space` itself if no variable is known to be fixed, or if all are."""
    free = np.flatnonzero(~space.is_fixed).astype(np.int32)
    if len(free) in (0, space.dim):
        return space
    discrete = (
        None if space.discrete is None or not space.discrete[free].any() else space.discrete[free]
    )
    fields = (space.lower[free], space.upper[free], discrete, None, space.structure, space.leaves)
    return Pinned(*fields, space, free)  # type: ignore[arg-type]
