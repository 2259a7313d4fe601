"""Checking a pytree of variables and laying it out as one `Space`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from jaxfly._core.bounds import Variable, as_variables, is_variable
from jaxfly._core.space import Choices, Leaf, Space
from jaxfly._core.tree import PyTree, is_traced
from jaxfly._core.variables import Choice, Integer, Real

_USE_X64 = 'or turn on float64 with jax.config.update("jax_enable_x64", True)'


class _Block(NamedTuple):
    """One variable's coordinates."""

    leaf: Leaf
    lower: Any
    upper: Any
    discrete: bool
    values: Any = None


def make_space(bounds: Any, like: PyTree = None) -> Space:
    """The space that `bounds` describes. Concrete bounds are checked; traced ones cannot be."""
    variables = as_variables(bounds, like)
    found, structure = jax.tree_util.tree_flatten_with_path(variables, is_leaf=is_variable)
    reals = [variable for _, variable in found if isinstance(variable, Real)]
    dtype = jnp.promote_types(_float_dtype(reals, jnp.result_type(float)), jnp.float32)
    blocks = [_block(jax.tree_util.keystr(path), variable, dtype) for path, variable in found]
    sizes = [block.lower.size for block in blocks]
    if not sum(sizes):
        raise ValueError(f"bounds={bounds!r} holds no variable; give at least one.")

    leaves = tuple(block.leaf for block in blocks)
    flat_list = type(variables) is list and all(map(is_variable, variables))
    if flat_list and all(leaf.shape == () for leaf in leaves):
        structure, leaves = jax.tree.structure(0), (Leaf("", (len(leaves),), dtype),)
    xp = _array_module(blocks)
    discrete = np.repeat([block.discrete for block in blocks], sizes)
    return Space(
        lower=xp.concatenate([block.lower.ravel() for block in blocks]).astype(dtype),
        upper=xp.concatenate([block.upper.ravel() for block in blocks]).astype(dtype),
        discrete=discrete if discrete.any() else None,  # type: ignore[arg-type]
        choices=_choices(blocks, np.cumsum(sizes) - 1),
        structure=structure,
        leaves=leaves,
    )


def _array_module(tree: PyTree) -> Any:
    """NumPy where possible: it stays concrete, and so checkable, inside a caller's `jit`."""
    return jnp if is_traced(tree) else np


def _float_dtype(tree: PyTree, default: np.dtype) -> np.dtype:
    stated = {
        leaf.dtype
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    }
    floats = [canonicalize_dtype(dtype) for dtype in stated if jnp.issubdtype(dtype, jnp.floating)]
    return jnp.result_type(*floats) if floats else default


def _block(name: str, variable: Variable, dtype: np.dtype) -> _Block:
    if isinstance(variable, Choice):
        return _choice_block(name, variable, dtype)
    xp = _array_module(variable)
    try:
        sides = (xp.asarray(side, float) for side in (variable.lower, variable.upper))
        lower, upper = xp.broadcast_arrays(*sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds{name} needs numbers, or arrays of one shape; got {variable!r}."
        ) from error

    def refuse(wrong: Any, why: str) -> None:
        for index in np.argwhere(wrong)[:1] if xp is np else ():
            at = tuple(index.tolist())
            place = f"bounds{name}{list(at) if at else ''}"
            raise ValueError(f"{place} is ({lower[at]}, {upper[at]}): {why}.")

    refuse(~(xp.isfinite(lower) & xp.isfinite(upper)), "a swarm needs finite bounds on both sides")
    refuse(lower > upper, "lower exceeds upper; swap them")
    if isinstance(variable, Integer):
        first, last = xp.ceil(lower), xp.floor(upper)
        refuse(first > last, "it holds no whole number; widen it")
        refuse(
            xp.maximum(-first, last) >= _largest_whole(dtype),
            f"{dtype} cannot count that far; narrow it, {_USE_X64}",
        )
        return _Block(Leaf(name, lower.shape, jnp.result_type(int)), first - 0.5, last + 0.5, True)

    own_dtype = _float_dtype(variable, dtype)
    largest = float(jnp.finfo(own_dtype).max)
    refuse(
        (xp.maximum(-lower, upper) > largest) | (upper / 2 - lower / 2 > largest / 2),
        f"that overflows {own_dtype}; narrow it, {_USE_X64}",
    )
    if xp is np:
        lower, upper = _round_inwards(lower, upper, own_dtype)
    return _Block(Leaf(name, lower.shape, own_dtype), lower, upper, False)


def _round_inwards(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> tuple[Any, Any]:
    """float32(0.3) exceeds 0.3, and the objective was promised points inside the bounds."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    low = np.where(low < lower, np.nextafter(low, high), low)
    return low, np.where(high > upper, np.nextafter(high, low), high)


def _largest_whole(dtype: np.dtype) -> float:
    return 2.0 ** jnp.finfo(dtype).nmant


def _choice_block(name: str, choice: Choice, dtype: np.dtype) -> _Block:
    xp = _array_module(choice)
    unordered = isinstance(choice.values, set | frozenset)
    values = xp.asarray(list(choice.values) if unordered else choice.values)
    numeric = values.ndim == 1 and values.size > 0 and values.dtype.kind in "biuf"
    if not numeric or (xp is np and not (np.abs(values * 1.0) <= jnp.finfo(dtype).max).all()):
        raise ValueError(
            f"bounds{name} is {choice!r}: it needs a list of one or more finite numbers. "
            "For other options, index them with an Integer."
        )
    whole = values.dtype.kind != "f"
    if xp is np and whole and (values.astype(dtype) != values).any():
        raise ValueError(
            f"bounds{name} is {choice!r}: {dtype} cannot hold these exactly; "
            f"index them with an Integer, {_USE_X64}."
        )
    own_dtype = canonicalize_dtype(values.dtype) if whole else dtype
    values = (np.unique(values) if xp is np else jnp.sort(values)).astype(dtype)
    return _Block(Leaf(name, (), own_dtype), *np.array([-0.5, len(values) - 0.5]), True, values)  # type: ignore[call-arg]


def _choices(blocks: list[_Block], columns: np.ndarray) -> Choices | None:
    chosen = [index for index, block in enumerate(blocks) if block.values is not None]
    if not chosen:
        return None
    tables = [blocks[index].values for index in chosen]
    xp, longest = _array_module(tables), max(map(len, tables))
    padded = [xp.pad(table, (0, longest - len(table)), mode="edge") for table in tables]
    return Choices(columns[chosen].astype(np.int32), xp.stack(padded))  # type: ignore[arg-type]
