"""Checking what a function of `least_squares` returns."""

from typing import Any

import jax
import numpy as np

from jaxfly._core.tree import PyTree
from jaxfly._objective.returns import as_array


def as_residuals(returned: Any, xp: Any, batch: int | None) -> PyTree:
    """Arrays of floats, for one point or for `batch`. A list of numbers is one array."""
    axes = int(batch is not None)

    def is_array(node: Any) -> bool:
        is_listed = isinstance(node, list | tuple) and not hasattr(node, "_fields") and not axes
        return node is None or (is_listed and all(map(_is_number, node)))

    def checked(leaf: Any) -> Any:
        values = as_array("residuals", leaf, xp, batch)
        shape = (len(leaf),) if isinstance(leaf, list | tuple) else np.shape(leaf)
        return values.reshape(shape).astype(
            float if xp is np or not _is_wide(values) else values.dtype
        )

    residuals = jax.tree.map(checked, returned, is_leaf=is_array)
    if getattr(residuals, "ndim", None) == axes:
        raise TypeError(
            "residuals returned a single number. Return the array of differences between model "
            "and data, not squared or summed. To minimise one number, use jaxfly.minimize."
        )
    if not sum(leaf.size for leaf in jax.tree.leaves(residuals)):
        raise ValueError(f"residuals must return at least one number, got {returned!r}.")
    return residuals


def _is_number(node: Any) -> bool:
    return isinstance(node, int | float) or getattr(node, "ndim", None) == 0


def _is_wide(values: Any) -> bool:
    return values.dtype in (np.float32, np.float64)
