"""A pytree as one or two arrays, since a call from Python costs more the more arrays it has."""

import functools
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._core.tree import Node, is_traced, static
from jaxfly.parts import random

T = TypeVar("T")


class _Slot(NamedTuple):
    """Where a leaf lies."""

    array: int
    first: int
    end: int
    dtype: Any
    shape: tuple[int, ...]  # for one run


class _Layout(NamedTuple):
    structure: Any
    slots: tuple[_Slot, ...]


# Equal layouts become one object, which each call then recognises at a glance.
_layout = functools.lru_cache(maxsize=256)(_Layout)


class Packed(Generic[T], Node):
    """Unsigned words, in an array for each size. Their leading axes are those of every leaf."""

    arrays: tuple[Any, ...]
    layout: _Layout = static()

    def unpack(self) -> T:
        return self.layout.structure.unflatten(
            _from_words(self.arrays[slot.array][..., slot.first : slot.end], slot)
            for slot in self.layout.slots
        )


def pack(tree: T, leading_axes: int = 0) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    xp: Any = jnp if is_traced(leaves) else np
    rows: dict[int, list[Any]] = {}
    ends: dict[int, int] = {}
    slots = []
    for leaf in leaves:
        leaf = leaf if _is_key(getattr(leaf, "dtype", float)) else xp.asarray(leaf)
        words = _as_words(leaf)
        size, count = words.dtype.itemsize, math.prod(words.shape[leading_axes:])
        rows.setdefault(size, []).append(words.reshape(*words.shape[:leading_axes], count))
        first = ends.get(size, 0)
        ends[size] = first + count
        place = list(rows).index(size), first, first + count
        slots.append(_Slot(*place, leaf.dtype, leaf.shape[leading_axes:]))
    arrays = tuple(xp.concatenate(pieces, axis=-1) for pieces in rows.values())
    return Packed(arrays, _layout(structure, tuple(slots)))


def _is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _as_words(leaf: Any) -> Any:
    if _is_key(leaf.dtype):
        return jax.random.key_data(leaf)
    if leaf.dtype == bool:
        return leaf.astype(np.uint32)
    return leaf.view(f"u{leaf.dtype.itemsize}")


def _from_words(words: Any, slot: _Slot) -> Any:
    shape = (*words.shape[:-1], *slot.shape)
    if _is_key(slot.dtype):
        return random.as_key(words.reshape(*shape, 2))
    return (words != 0 if slot.dtype == bool else words.view(slot.dtype)).reshape(shape)
