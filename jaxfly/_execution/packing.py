"""A pytree as one array per dtype, since a call from Python costs more the more arrays it has."""

import functools
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._core.tree import Node, is_traced, static

T = TypeVar("T")


class _Layout(NamedTuple):
    structure: Any
    leaves: tuple[tuple[str, tuple[int, ...]], ...]  # each one's dtype, and its shape for one run


# Equal layouts become one object, which each call then recognises at a glance.
_layout = functools.lru_cache(maxsize=64)(_Layout)


class Packed(Generic[T], Node):
    """Any leading axes of the arrays are those of every leaf."""

    arrays: dict[str, Any]
    layout: _Layout = static()

    def unpack(self) -> T:
        used, leaves = dict.fromkeys(self.arrays, 0), []
        for dtype, shape in self.layout.leaves:
            array, first = self.arrays[dtype], used[dtype]
            used[dtype] += math.prod(shape)
            leaves.append(array[..., first : used[dtype]].reshape(*array.shape[:-1], *shape))
        return self.layout.structure.unflatten(leaves)


def pack(tree: T, leading_axes: int = 0) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    xp: Any = jnp if is_traced(leaves) else np
    leaves = list(map(xp.asarray, leaves))
    layout = tuple((leaf.dtype.name, leaf.shape[leading_axes:]) for leaf in leaves)
    rows: dict[str, list[Any]] = {}
    for leaf, (dtype, shape) in zip(leaves, layout, strict=True):
        rows.setdefault(dtype, []).append(
            leaf.reshape(*leaf.shape[:leading_axes], math.prod(shape))
        )
    arrays = {dtype: xp.concatenate(pieces, axis=-1) for dtype, pieces in rows.items()}
    return Packed(arrays, _layout(structure, layout))
