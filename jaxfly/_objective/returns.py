"""Checking what the user's functions return."""

from typing import Any

import jax
import numpy as np

from jaxfly._core import checks
from jaxfly._core.tree import array_module


def value_and_aux(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return returned, None
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With has_aux=True, fun must return (value, aux), got {returned!r}.")
    return returned[0], returned[1]


def as_array(name: str, returned: Any, xp: Any, batch: int | None) -> Any:
    """The objective's value, or the constraints' as a vector; for one point or for `batch`."""
    leading = () if batch is None else (batch,)
    try:
        # A copy, since a function may hand out the same array each time.
        array = None if returned is None else xp.array(_unmasked(returned))
    except (TypeError, ValueError):
        array = None
    # NumPy files bfloat16 under kind V.
    if array is None or array.dtype.kind not in "biufV":
        wanted = "one real number" if name == "fun" else "an array of real numbers"
        raise TypeError(f"{name} must return {wanted}, got {returned!r}.{_mend(name, returned)}")
    if array.shape[: len(leading)] != leading:
        raise ValueError(
            f"With batched=True, {name} must return a row for each of the {batch} points, "
            f"got shape {array.shape}."
        )
    if name != "fun":
        return array.reshape(*leading, array.size // (batch or 1))
    if array.size != (batch or 1):
        raise ValueError(
            f"fun must return a scalar for each point, got shape {array.shape}. Reduce it, "
            "with jnp.sum for example, or pass batched=True if it takes many points at once."
            + _mend(name, returned)
        )
    return array.reshape(leading)


def told(name: str, given: Any) -> Any:
    """Values that the user has computed, as floats of our own."""
    listed = given if isinstance(given, list | tuple) else [given]
    leaves = jax.tree.leaves(listed, is_leaf=lambda node: node is None)
    objects = (
        x for leaf in leaves if getattr(leaf, "dtype", 0) == np.dtype(object) for x in leaf.flat
    )
    if any(item is None for item in (*leaves, *objects)):
        raise TypeError(f'{name} holds None. For a point that failed, give NaN, float("nan").')
    given = _unmasked(given)
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(given)):
        raise TypeError(f"{name} holds complex numbers, which have no order. Give real ones.")
    try:
        return array_module(given).array(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _unmasked(returned: Any) -> Any:
    """NumPy's masked entries have no value, but converting them makes one up."""
    if isinstance(returned, np.ma.MaskedArray) and returned.dtype.kind in "biuf":
        return (
            np.ma.filled(returned.astype(float), np.nan)
            if np.ma.is_masked(returned)
            else returned.data
        )
    return list(map(_unmasked, returned)) if isinstance(returned, list | tuple) else returned


def _mend(name: str, returned: Any) -> str:
    is_sequence = isinstance(returned, tuple | list)
    if returned is None or (is_sequence and any(item is None for item in returned)):
        return ' Check that it has a return, and for a point that failed return NaN, float("nan").'
    if isinstance(returned, complex) or getattr(getattr(returned, "dtype", 0), "kind", 0) == "c":
        if name == "residuals":
            return " For complex residuals r, return the pair (r.real, r.imag)."
        return " A complex number has no order: take its abs or its real part."
    if name == "fun" and is_sequence and len(returned) == 2:
        return " If that is (value, extras), pass has_aux=True."
    return ""


def warn_if_true_or_false(name: str, returned: Any) -> None:
    if any(
        np.dtype(getattr(leaf, "dtype", type(leaf))) == bool for leaf in jax.tree.leaves(returned)
    ):
        checks.warn(
            f"{name} gave True or False. True counts as 1, so for a plain function it means "
            "violated, and neither says how far off a point is. Give the amount of violation: "
            "b - a for the constraint a >= b, and a - b for the equality a == b."
        )
