"""A state as named arrays, on disk and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._core import files
from jaxfly._core.tree import is_traced
from jaxfly._driver.search import State

_KIND = "jaxfly state"
SavedState = dict[str, Any]


def save_state(path: files.PathLike, state: State) -> None:
    """Write `result.state` to an `.npz` file: versioned, free of pickles, whole or not at all."""
    if not isinstance(state, State):
        raise TypeError(f"state must be a result's .state, got a {type(state).__name__}.")
    files.write_arrays(path, _KIND, named_arrays(state))


def load_state(path: files.PathLike) -> SavedState:
    """Read what `save_state` wrote. Pass it as `state=`, with the arguments that made it."""
    return files.read_arrays(path, _KIND)


def named_arrays(state: State) -> SavedState:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def restore(saved: State | SavedState, template: State, *, add_run_axis: bool = False) -> State:
    """`saved` in the structure of `template`, whose leaves give the shapes and dtypes expected."""
    if not isinstance(saved, State | dict):
        raise TypeError(
            f"state must be a result's .state or come from load_state, got {type(saved)}."
        )
    found = named_arrays(saved) if isinstance(saved, State) else saved
    wanted = named_arrays(template)
    mend = "Go on with the algorithm, bounds, runs and precision that made it."
    if found.keys() != wanted.keys():
        raise ValueError(f"state was made by another algorithm. {mend}")
    xp = jnp if is_traced(found) else np
    leaves = []
    for name, expected in wanted.items():
        leaf = xp.asarray(found[name])[None] if add_run_axis else xp.asarray(found[name])
        if (leaf.shape, leaf.dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"state.{name} is {leaf.dtype}{list(leaf.shape[add_run_axis:])}, but this search "
                f"needs {expected.dtype}{list(expected.shape[add_run_axis:])}. {mend}"
            )
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(template), leaves)
