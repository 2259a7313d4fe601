"""Damped Gauss-Newton steps. Each round tries one point, with its `d` differences beside it."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._algorithms.hybrid.kinds.tangent import Tangent, way
from jaxfly._core.rank import Score
from jaxfly._core.tree import select
from jaxfly.parts import Context, Proposal

GOING, CONVERGED, STUCK = range(3)
_COARSER, _COARSEST = 1e4, 1e-2  # by which rounding is presumed worse after a failure, and at most
_SHORT = 1e-3  # a radius


class GaussNewton(Kind):
    at: Tangent
    trial: Array
    promise: Array  # of `trial`, or 0 if that is only to be measured
    radius: Array
    prices: Array  # of the constraints' violations
    least_eps: Array  # a simulator may round far worse than its numbers do
    sides: Array  # to which each neighbour lies, away from NaN
    steps: Array
    phase: Array

    @classmethod
    def start(cls, x: Array, unit: Array, context: Context) -> Self:
        at, zero = Tangent.unknown(x, unit, context), jnp.zeros((), x.dtype)
        counts = jnp.int32(0), jnp.int32(GOING)
        return cls(at, x, zero, zero + 1, at.limits, zero, jnp.ones_like(x), *counts)

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        nudges = self.sides * self.at.gauge.forward(self.trial, context)
        has_room = context.space.clip(self.trial + nudges) == self.trial + nudges
        nudges = jnp.where(has_room, nudges, -nudges)
        moves = jnp.eye(rows, rows - 1, -1, nudges.dtype) * nudges[None]
        return Proposal(self.trial[None] + moves, jnp.append(True, context.continuous))

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        old, failed, measures = self.at, score.violation == jnp.inf, self.promise == 0
        eps = jnp.maximum(context.model.eps, self.least_eps)
        new = Tangent.of(proposal.x, score, old.gauge, eps, context)
        fall = old.merit(self.prices, context) - new.merit(self.prices, context)
        at = select(~failed[0] & (measures | (fall > 0)), new, old)

        ratio = jnp.where(failed[0] | (self.promise < 0), -1, fall / self.promise)
        length = jnp.linalg.norm(way(old.x, self.trial, context) / old.gauge.lengths)
        falters = ~measures & ~(ratio > 0.25)
        radius = jnp.where(ratio > 0.75, jnp.maximum(self.radius, 2 * length), self.radius)
        radius = jnp.where(falters, jnp.where(ratio > -1, 0.5, 0.25) * length, radius)

        trial, multipliers = at.step(radius, context)
        wanted = 1.5 * jnp.abs(multipliers)
        prices = jnp.maximum(wanted, (wanted + self.prices) / 2)  # Powell's rule
        following = self.replace(
            at=at,
            trial=trial,
            promise=at.promise(trial, prices, context),
            radius=radius,
            prices=prices,
            sides=jnp.where(failed[1:] & ~failed[0], -self.sides, self.sides),
            steps=self.steps + 1,
        )
        return following._judged(self, falters, failed[0], context)

    def is_over(self, scene: Scene, context: Context) -> Array:
        return self.phase != GOING

    def _judged(self, last: "GaussNewton", falters: Array, failed: Array, context: Context) -> Self:
        """It has arrived, is stuck, or measures again with wider differences; or else goes on."""
        at, gauge, measured = self.at, self.at.gauge, last.promise == 0
        # Differences are only so good, and a gain below their error may never come true.
        slight = jnp.sqrt(gauge.eps) * at.value + 10 * gauge.blur
        has_arrived = falters & (jnp.abs(last.promise) <= slight)
        has_arrived |= ~measured & (jnp.abs(self.promise) <= gauge.blur)
        has_arrived &= at.is_feasible(context)
        has_arrived |= measured & (last.steps > 0) & (self.promise == 0)
        is_cornered = falters & (self.radius < _SHORT) & (jnp.abs(last.promise) > gauge.blur)
        is_on_kink = is_cornered & ~last.prices.any() & (at.pull(context) > slight)
        is_sound = at.is_whole & ~failed & ~is_on_kink

        tiny = last.at.gauge.forward(last.at.x, context) / 10
        is_lost = falters & (jnp.abs(last.trial - last.at.x) <= tiny).all() & ~has_arrived
        coarsens = is_lost & ~failed & (gauge.eps * _COARSER < _COARSEST)
        is_stuck = (is_lost & ~coarsens) | (measured & failed) | ~jnp.isfinite(self.promise)
        phase = jnp.where(has_arrived | is_stuck, STUCK, GOING)
        phase = jnp.where(has_arrived & is_sound, CONVERGED, phase).astype(jnp.int32)

        eps = gauge.eps * _COARSER
        again = self.replace(at=at.replace(gauge=gauge.replace(eps=eps)), least_eps=eps, trial=at.x)
        again = again.replace(promise=jnp.zeros_like(eps), radius=jnp.full_like(eps, 0.1))
        return select(coarsens, again, self).replace(phase=phase)
