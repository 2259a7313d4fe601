"""A state as named arrays, on disk and back."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._core import files
from jaxfly._core.tree import is_traced
from jaxfly._search.migration import migrated
from jaxfly._search.readings import Form
from jaxfly._search.search import Search
from jaxfly._search.state import State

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


def restore(search: Search, saved: State | SavedState, runs: tuple[int, ...] = ()) -> State:
    """`saved` as a state of this search, whose leaves must have the leading shape `runs`."""
    if not isinstance(saved, State | dict):
        raise TypeError(
            f"state must be a result's .state or come from load_state, got {type(saved)}."
        )
    found = named_arrays(saved) if isinstance(saved, State) else saved
    # These two follow from the user's functions, which need not be traceable.
    shown = np.shape(found["shown"])[-1] if "shown" in found else 0
    dtype = jnp.result_type(found.get("best.fun", float))
    template = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(runs + leaf.shape, leaf.dtype),
        _unstarted.eval_shape(search, search.form_for(dtype, shown)),
    )
    wanted = named_arrays(template)
    found = migrated(found, wanted)
    mend = "Go on with the algorithm, bounds, runs and precision that made it."
    if found.keys() != wanted.keys():
        raise ValueError(f"state was made by another algorithm. {mend}")
    xp = jnp if is_traced(found) else np
    leaves = [xp.asarray(found[name]) for name in wanted]
    for leaf, (name, expected) in zip(leaves, wanted.items(), strict=True):
        if (leaf.shape, leaf.dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"state.{name} is {leaf.dtype}{list(leaf.shape)}, but this search "
                f"needs {expected.dtype}{list(expected.shape)}. {mend}"
            )
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


@functools.partial(jax.jit, static_argnames="form")
def _unstarted(search: Search, form: Form) -> State:
    key = jnp.zeros(2, jnp.uint32)
    return search.unstarted(key, search.first_swarm(key, None), 0, form)
