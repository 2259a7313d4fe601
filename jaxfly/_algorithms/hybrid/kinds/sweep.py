"""Moves of one coordinate at a time, near and far, whose winners are then joined.

Where the variables act separately, that solves them all at once. Row 0 is the joined point, which
is evaluated in the same round as the next moves from it. Row 1 makes the moves of rows 2 and 3
together, to tell whether their effects add up.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._core import rank
from jaxfly._core.rank import Score
from jaxfly._core.tree import select, take
from jaxfly.parts import Context, Proposal, random

FEWEST_ROWS = 4
_FINE, _FAR = 0.2, 0.4  # shares of the moves. The rest go from 2% to 30% of the width.
_SEPARABLE = 0.02  # a coupling
_LEAST_EFFORT, _MOST_EFFORT = 0.1, 0.5  # unless the variables are separable
_TURN = 7919  # a prime, so that the rows take every coordinate in time


class Sweep(Kind):
    joined: Array
    is_joined: Array  # if not, it sets out from the best point
    strides: Array  # about each coordinate's last winning move
    effort: Array  # the share of its rows that it wants
    coupling: Array  # how far two moves together differ from the sum of their effects, up to 1

    @classmethod
    def start(cls, unit: Array) -> Self:
        half = jnp.full((), 0.5, unit.dtype)
        return cls(jnp.zeros_like(unit), jnp.bool_(False), unit, half * _MOST_EFFORT, half)

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        x, row = jnp.where(self.is_joined, self.joined, scene.best.x), jnp.arange(rows)
        column = _columns(rows, context)
        lower, width = context.lower[column], context.width[column]
        kind, share = (draw.astype(x.dtype) for draw in random.uniform_pair(key, (rows,)))
        size, is_fine = jnp.abs(2 * share - 1), kind < _FINE
        stride = jnp.where(is_fine, 3 * self.strides[column] * 30**-size, 0.3 * width * 15**-size)
        if context.discrete is not None:
            stride = jnp.where(
                jnp.asarray(context.discrete)[column], jnp.maximum(stride, 1), stride
            )
        near = x[column] + jnp.sign(share - 0.5) * stride
        is_outside = jnp.abs(near - lower - width / 2) > (width + stride) / 2
        is_far = (kind > 1 - _FAR) | is_outside | (row < FEWEST_ROWS)

        moves = (column[:, None] == jnp.arange(len(x))[None]) & (row > 0)[:, None]
        points = jnp.where(moves, jnp.where(is_far, lower + width * share, near)[:, None], x[None])
        if len(x) > 1:
            points = points.at[1].set(jnp.where(moves[2], points[2], points[3]))
        wanted = jnp.maximum(
            jnp.where(self.coupling < _SEPARABLE, 1, self.effort) * rows, FEWEST_ROWS
        )
        live = jnp.where(row == 0, self.is_joined, (row < wanted) & (points != x[None]).any(axis=1))
        return Proposal(points, live, (x, is_far | ~is_fine))

    def blank_note(self, x: Array) -> tuple[Array, Array]:
        return x[0], jnp.zeros(len(x), bool)

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        (x, is_bold), (rows, d), best = proposal.note, proposal.x.shape, scene.best.score
        base = select(self.is_joined, take(score, 0), best)
        wins = proposal.live & rank.brighter(score, base) & (jnp.arange(rows) > 1)
        moves = _columns(rows, context)[None] == jnp.arange(d)[:, None]
        own, tried = wins[None] & moves, moves.any(axis=1)
        winner, won = rank.brightest(take(score, None), own), own.any(axis=1)
        joined = jnp.where(won, proposal.x[winner, jnp.arange(d)], x)
        has_held = ~rank.brighter(best, base) & (proposal.live[0] | ~self.is_joined)
        effort = self.effort * jnp.where((won & is_bold[winner]).any() & has_held, 2, 0.9)

        both, one, other = (score.value[1:FEWEST_ROWS] - base.value).astype(x.dtype)
        seen = jnp.abs(both - one - other) / (jnp.abs(one) + jnp.abs(other))
        is_seen = proposal.live[1:FEWEST_ROWS].all() & jnp.isfinite(seen)
        return self.replace(
            joined=joined,
            is_joined=has_held & (won.sum() > 1),
            strides=jnp.where(won, jnp.abs(joined - x), jnp.where(tried, 0.8, 1) * self.strides),
            effort=jnp.clip(effort, _LEAST_EFFORT, _MOST_EFFORT),
            coupling=self.coupling
            + jnp.where(is_seen, 0.3 * (jnp.minimum(seen, 1) - self.coupling), 0),
        )

    def is_over(self, scene: Scene, context: Context) -> Array:
        return jnp.bool_(False)


def _columns(rows: int, context: Context) -> Array:
    d = len(context.lower)
    return (jnp.arange(rows, dtype=jnp.int32) + context.t % d * (_TURN % d)) % d
