"""Trying every point of a small discrete space once."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly.parts import Context

_MOST_POINTS = 10_000
_STRIDE = 10_007  # a prime above that, so that it visits every point, in a scattered order


def _values(context: Context) -> Array:
    plain = context.space.unscaled
    return jnp.maximum(plain.upper - plain.lower, 1)


def fits(n: int, context: Context) -> Array:
    affordable = jnp.minimum((context.horizon + 1) * n, _MOST_POINTS)
    return ~context.continuous.any() & (jnp.prod(_values(context)) <= affordable)


def size(context: Context) -> Array:
    return jnp.prod(_values(context).astype(jnp.int32))


def points(age: Array, seen: Array, context: Context) -> tuple[Array, Array]:
    """Batch number `age`, and which of its rows are new. `seen` is the first swarm."""
    n, values, space = len(seen), _values(context).astype(jnp.int32), context.space
    plain, seen = space.unscaled, jax.vmap(space.outward)(seen)
    strides = (jnp.cumprod(values) // values)[None]
    slots = age * n + jnp.arange(n, dtype=jnp.int32)
    numbers = slots % size(context) * _STRIDE % size(context)
    first = (plain.lower + jnp.minimum(plain.upper - plain.lower, 0.5))[None]
    seen_digits = jnp.clip((jnp.round(seen) - first).astype(jnp.int32), 0, values[None] - 1)
    is_new = (
        jnp.ones(_MOST_POINTS, bool).at[jnp.sum(seen_digits * strides, axis=1)].set(False)[numbers]
    )
    digits = numbers[:, None] // strides % values[None]
    return jax.vmap(space.inward)(first + digits.astype(seen.dtype)), is_new & (
        slots < size(context)
    )
