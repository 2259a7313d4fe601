"""Checking what the user's functions return."""

from typing import Any

import jax
import numpy as np

from jaxfly._core import checks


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
        array = xp.asarray(returned) if returned is not None else None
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


def _mend(name: str, returned: Any) -> str:
    is_sequence = isinstance(returned, tuple | list)
    if returned is None or (is_sequence and any(item is None for item in returned)):
        return ' Check that it has a return, and for a point that failed return NaN, float("nan").'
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
