"""Turning what users pass as `key` into the two words that a run's draws come from."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._core import checks
from jaxfly.parts import random


def key_words(key: Any) -> Any:
    """The data of a Threefry key. The seed `n` gives that of `jax.random.key(n)`."""
    if isinstance(key, numbers.Integral):
        return np.array(divmod(checks.count("key", key, 0, 2**64 - 1), 2**32), np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return key
    if dtype == np.uint32 and shape == (4,):
        return key_words(jax.random.wrap_key_data(key, impl="rbg"))
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer) and shape == ():
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    raise TypeError(
        f"key must be an int or a single JAX key, got {key!r}. "
        "For many keys, pass runs=... or use jax.vmap."
    )


def key_of_run(words: Array, run: Array | int) -> Array:
    return jax.random.key_data(random.fold_in(random.as_key(words), run))
