"""One batch that tells whether the variables act on the objective separately.

If they do, swapping coordinates between two points leaves the sum of their values unchanged.
The test is that of differential grouping (Omidvar et al. 2014).
"""

import jax.numpy as jnp
from jax import Array

from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm

_MOST_INTERACTION = 0.02


def points(swarm: Swarm, swapped: Array) -> Array:
    """Pairs with the `swapped` coordinates exchanged; the last row is the better half's mean."""
    n = len(swarm.x)
    row = jnp.arange(n)
    pairs = jnp.where(swapped[row - row % 2], swarm.x[jnp.minimum(row ^ 1, n - 1)], swarm.x)
    weights = jnp.maximum(n // 2 - rank.ranks(swarm.score), 0).astype(swarm.x.dtype)
    return pairs.at[-1].set(jnp.sum((weights / weights.sum())[:, None] * swarm.x, axis=0))


def is_separable(before: Score, after: Score) -> Array:
    pairs = (len(before.value) - 1) // 2
    changes = (after.value - before.value)[: 2 * pairs].reshape(pairs, 2)
    return jnp.abs(changes.sum(axis=1)).sum() <= _MOST_INTERACTION * jnp.abs(changes).sum()
