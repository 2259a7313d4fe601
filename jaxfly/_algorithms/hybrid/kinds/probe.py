"""One batch that tells whether the variables act on the objective separately.

If they do, swapping coordinates between two points leaves the sum of their values unchanged.
Differential grouping (Omidvar et al. 2014) uses that identity on one pair of variables at a time.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import dot, select
from jaxfly.parts import Context, Proposal, random

_MOST_INTERACTION = 0.02


class Probe(Kind):
    suits_colony: Array  # whose moves suit separable objectives, and cope best with constraints

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.bool_(False))

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        shares = random.uniform(random.split(key)[0], scene.first.x.shape)
        return Proposal.whole(_points(scene.first, shares > 0.5))

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        is_separable = _is_separable(scene.first.score, score)
        return self.replace(suits_colony=is_separable | (score.violation > 0).any())

    def is_over(self, scene: Scene, context: Context) -> Array:
        return jnp.bool_(True)


def _points(swarm: Swarm, swapped: Array) -> Array:
    """Pairs with the `swapped` coordinates exchanged; the last row is the better half's mean."""
    n = len(swarm.x)
    row = jnp.arange(n)
    pairs = jnp.where(swapped[row - row % 2], swarm.x[jnp.minimum(row ^ 1, n - 1)], swarm.x)
    weights = jnp.maximum(n // 2 - rank.ranks(swarm.score), 0).astype(swarm.x.dtype)
    return select(row == n - 1, dot(weights / weights.sum(), swarm.x)[None], pairs)


def mean_in(probed: Swarm) -> Array:
    return probed.x[-1]


def _is_separable(before: Score, after: Score) -> Array:
    pairs = (len(before.value) - 1) // 2
    changes = (after.value - before.value)[: 2 * pairs].reshape(pairs, 2)
    return jnp.abs(changes.sum(axis=1)).sum() <= _MOST_INTERACTION * jnp.abs(changes).sum()
