"""A Gaussian cloud that is refitted to its best points every round.

CMA-ES limits how fast its size may fall, which wastes a wide batch. Here size and shape follow the
natural gradient (Glasmachers et al. 2010), at rates that grow with the points that it gets.
"""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._algorithms.hybrid.kinds.cloud import followed_allowance, has_vanished, kept_near_box
from jaxfly._core import rank
from jaxfly._core.rank import Score
from jaxfly._core.tree import dot, product, select, take
from jaxfly.parts import Context, Proposal, random

_PIVOTS = 64
_FEWEST_POINTS = 4
_LARGEST_SIZE, _CONTRACTING, _SETTLED, _CONVERGED = 0.5, 0.02, 1e-4, 1e-10  # in widths
_PATIENCE, _FLAT_PENALTY = 20, 5  # rounds
_HOPELESS = 10  # ranges of a round's values


class Flock(Kind):
    """Points are `centre + width * size * shape @ z`."""

    centre: Array
    size: Array
    shape: Array
    path: Array
    leader: Score  # the best of its last round
    range: Array  # and the median's value above that
    record: Score  # of the upper quartile
    idle: Array  # rounds since it was set
    allowance: Array  # for violations, so that it can slide along an equality
    age: Array

    @classmethod
    def start(cls, centre: Array, size: Array | float, shape: Array, like: Score) -> Self:
        nothing, zero = jnp.zeros_like(like.value), jnp.int32(0)
        never = Score(nothing + jnp.inf, nothing + jnp.inf)
        size, still = jnp.asarray(size, centre.dtype), jnp.zeros_like(centre)
        return cls(centre, size, shape, still, never, nothing, never, zero, nothing, zero)

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        z = random.normal(key, (rows, len(self.centre))).astype(self.centre.dtype)
        steps = product(z, self.shape.T)
        return Proposal.whole(self.centre[None] + (context.width * self.size)[None] * steps, z)

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        live, count = proposal.live, proposal.live.sum(dtype=jnp.int32)
        share = _share_above(rank.allowing(score, self.allowance), live).astype(self.size.dtype)
        leader = take(score, rank.brightest(score, live))
        quartile, median = (
            take(score, jnp.argmin(jnp.where(live, jnp.abs(share - q), 2))) for q in (0.25, 0.5)
        )
        improved = rank.brighter(quartile, self.record)
        waited = jnp.where(rank.brighter(leader, median), 1, _FLAT_PENALTY)
        learnt = self._refitted(proposal.note, share, live, scene, context).replace(
            leader=leader,
            range=jnp.where(median.value > leader.value, median.value - leader.value, 0),
            record=select(improved, quartile, self.record),
            idle=jnp.where(improved, 0, self.idle + waited),
            allowance=followed_allowance(self.allowance, score, live, quartile),
            age=self.age + 1,
        )
        return select(count >= _FEWEST_POINTS, learnt, self)

    def is_over(self, scene: Scene, context: Context) -> Array:
        behind = jnp.where(
            scene.best.score.violation == 0, self.leader.value - scene.best.score.value, 0
        )
        outclassed = (self.size < _CONTRACTING) & (behind > _HOPELESS * self.range)
        retracing = (self.size < _SETTLED) & (behind > 2 * self.range)
        stalled = has_vanished(self.size) | (self.idle > _PATIENCE)
        return (self.age > 3) & (outclassed | retracing | stalled)

    def _refitted(
        self, z: Array, share: Array, live: Array, scene: Scene, context: Context
    ) -> Self:
        """The fewer rounds are left to converge in, the more `haste`. Rates were tuned on BBOB."""
        d, count = z.shape[1], jnp.maximum(live.sum(), 1).astype(z.dtype)
        haste = jnp.clip(
            5 * jnp.log(self.size / _CONVERGED) / jnp.maximum(scene.left, 1) - 0.5, 0, 1
        )
        chosen = jnp.clip((4 * d / count) ** (0.3 + 0.15 * haste) / 2, 0.03, 0.5)
        good, bad = (
            jnp.where(live, jnp.maximum(w, 0), 0) for w in (jnp.log(chosen / share), share - 0.5)
        )
        good, bad = (
            w / jnp.maximum(w.sum(), 1e-9) for w in (jnp.where(good.any(), good, live), bad)
        )
        parents, shift = 1 / jnp.maximum(jnp.sum(good**2), 1 / count), dot(good, z)

        fade = jnp.minimum((parents + 2) / (d + parents + 3), 0.5)
        path = (1 - fade) * self.path + jnp.sqrt(parents * fade * (2 - fade)) * shift
        stride, squares = jnp.linalg.norm(path) / math.sqrt(d), jnp.sum(z**2, axis=1)
        contraction = jnp.log(jnp.maximum(dot(good, squares), 1e-9) / d) / 2
        inertia = 0.7 * fade * jnp.clip(stride - 1, -1, 1) / (1 + parents / (2 * d))
        growth = jnp.exp((1 + 0.3 * haste) * parents / (parents + d / 2) * contraction + inertia)

        weights = good - bad * d / (2 * squares)
        shape = self._stretched(z, weights, parents, path / jnp.maximum(stride, 1))
        reach = jnp.linalg.norm(shape, axis=1)
        scale, unit = jnp.sqrt(jnp.mean(reach**2)), context.width * self.size
        step = dot(self.shape, shift)
        return self.replace(
            centre=kept_near_box(self.centre + unit * step, unit * reach, context),
            size=jnp.minimum(self.size * scale * growth, _LARGEST_SIZE),
            shape=shape / scale,
            path=path,
        )

    def _stretched(self, z: Array, weights: Array, parents: Array, path: Array) -> Array:
        """`shape @ exp(stretch)`, where `stretch` leaves the volume as it is."""
        d = z.shape[1]
        many = jnp.minimum(1.3 * parents / ((d + 2) ** 2 / 2 + parents), 1) / 2
        one = 1 / ((d + 1.3) ** 2 + parents)
        stretch = many * product(z.T * weights[None], z) + one * jnp.outer(path, path)
        stretch -= jnp.trace(stretch) / d * jnp.eye(d, dtype=z.dtype)
        stretch /= jnp.maximum(jnp.linalg.norm(stretch), 1)
        return self.shape + product(self.shape, stretch + product(stretch, stretch) / 2)


def _share_above(score: Score, live: Array) -> Array:
    """For each row, about what share of the live rows is brighter, counting ties as half.

    Each is placed between two of a few pivots, whose own places are exact. So there is no sort.
    """
    rows = len(live)
    chosen = slice(rows - min(rows, _PIVOTS), None)
    pivots, points = take(take(score, chosen), (slice(None), None)), take(score, None)
    above, below = rank.brighter(points, pivots), rank.brighter(pivots, points)
    count = live.sum(dtype=jnp.int32)
    first = (above & live[None]).sum(axis=1, dtype=jnp.int32)[:, None]
    last = count - (below & live[None]).sum(axis=1, dtype=jnp.int32)[:, None]
    start = jnp.where(above, 0, jnp.where(below, last, first)).max(axis=0)
    end = jnp.where(below, count, jnp.where(above, first, last)).min(axis=0)
    return jnp.maximum(start + end, 1) / (2 * jnp.maximum(count, 1))
