"""Each firefly's nearest brighter neighbours (Preuss 2010), in memory linear in their number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core import rank
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import take
from jaxfly.parts import Context

NEIGHBOURS = 3
_BLOCK = 32  # fireflies at a time


class Links(NamedTuple):
    length: Array  # to the nearest, in widths
    neighbours: Array  # in the swarm, or past its end among the optima; -1 where there is none
    place: Array  # in the swarm, by brightness


def links_of(swarm: Swarm, count: Array, optima: Swarm, context: Context) -> Links:
    """Of the first `count`. In a tie an optimum counts as the brighter, and then the earlier."""
    n, everyone = len(swarm.x), jax.tree.map(lambda *both: jnp.concatenate(both), swarm, optima)
    index = jnp.arange(len(everyone.x), dtype=jnp.int32)
    columns = (everyone.x / jnp.where(context.width > 0, context.width, 1)[None]).T

    def link(who: Array) -> Links:
        own, comes_first = take(swarm.score, who), (index < who) | (index >= n)
        outshines = jnp.where(
            comes_first, ~rank.brighter(own, everyone.score), rank.brighter(everyone.score, own)
        )
        squares = jnp.where(
            outshines, sum((column - column[who]) ** 2 for column in columns), jnp.inf
        )
        length, nearest = jnp.sqrt(squares.min()), []
        for _ in range(NEIGHBOURS):
            nearest.append(jnp.where(squares.min() < jnp.inf, jnp.argmin(squares), -1))
            squares = jnp.where(index == nearest[-1], jnp.inf, squares)
        return Links(
            length, jnp.stack(nearest).astype(jnp.int32), outshines[:n].sum(dtype=jnp.int32)
        )

    def add_block(block: Array, found: Links) -> Links:
        rows = block * _BLOCK + index[:_BLOCK]
        return jax.tree.map(lambda old, new: old.at[rows].set(new), found, jax.vmap(link)(rows))

    blank = Links(jnp.zeros(n, columns.dtype), jnp.zeros((n, NEIGHBOURS), jnp.int32), index[:n])
    return lax.fori_loop(0, (count + _BLOCK - 1) // _BLOCK, add_block, blank)
