"""Trying every point of a small discrete space once."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._core.rank import Score
from jaxfly.parts import Context, Proposal

_MOST_POINTS = 10_000
_STRIDE = 10_007  # a prime above that, so that it visits every point, in a scattered order


class Grid(Kind):
    age: Array
    is_done: Array

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.int32(0), jnp.bool_(False))

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        return Proposal(*_points(self.age, scene.first.x, context))

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        age = self.age + 1
        return self.replace(age=age, is_done=age * len(proposal.x) >= _size(context))

    def is_over(self, scene: Scene, context: Context) -> Array:
        return self.is_done


def _values(context: Context) -> Array:
    plain = context.space.unscaled
    return jnp.maximum(plain.upper - plain.lower, 1)


def fits(n: int, context: Context) -> Array:
    if context.discrete is None or context.noisy:
        return jnp.bool_(False)
    affordable = jnp.minimum((context.horizon + 1) * n, _MOST_POINTS)
    return ~context.continuous.any() & (jnp.prod(_values(context)) <= affordable)


def _size(context: Context) -> Array:
    return jnp.prod(_values(context).astype(jnp.int32))


def _points(age: Array, seen: Array, context: Context) -> tuple[Array, Array]:
    """Batch number `age`, and which of its rows are new. `seen` is the first swarm."""
    n, values, space = len(seen), _values(context).astype(jnp.int32), context.space
    plain, seen = space.unscaled, jax.vmap(space.outward)(seen)
    strides = (jnp.cumprod(values) // values)[None]
    slots = age * n + jnp.arange(n, dtype=jnp.int32)
    numbers = slots % _size(context) * _STRIDE % _size(context)
    first = (plain.lower + jnp.minimum(plain.upper - plain.lower, 0.5))[None]
    seen_digits = jnp.clip((jnp.round(seen) - first).astype(jnp.int32), 0, values[None] - 1)
    is_new = (
        jnp.ones(_MOST_POINTS, bool).at[jnp.sum(seen_digits * strides, axis=1)].set(False)[numbers]
    )
    digits = numbers[:, None] // strides % values[None]
    return jax.vmap(space.inward)(first + digits.astype(seen.dtype)), is_new & (
        slots < _size(context)
    )
