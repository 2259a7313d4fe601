"""A descent among many variables, where slopes are dear. So it checks that they are worth it."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._algorithms.hybrid.kinds.descent import Frugal
from jaxfly._algorithms.hybrid.kinds.sounding import Sounding
from jaxfly._algorithms.sqp import descent
from jaxfly._algorithms.sqp.state import SLOPES, START
from jaxfly._core.rank import Score
from jaxfly._core.tree import select
from jaxfly.parts import Context, Proposal, random

_MOST_STRIKES = 3
_SLOW = 0.05  # a step's gain, as a share of the value or of all gains so far
_FIRST_REACH = 0.1  # units
_FEW_CONSTRAINTS, _MOST_VARIABLES_WITH_MATRIX = 16, 400


class Sounded(Kind):
    """Soundings interrupt it: before its first slopes, and then ever more rarely."""

    inner: Frugal
    sounding: Sounding
    sounded_at: Array  # the step of the last one, or -1
    strikes: Array  # soundings in a row that found kinks, while it was slow
    is_mute: Array
    first_value: Array

    @classmethod
    def start(cls, kind: type[Frugal], x: Array, unit: Array, context: Context) -> Self:
        d, nothing = len(x), jnp.zeros((), x.dtype)
        dense = context.constraints.count > _FEW_CONSTRAINTS and d <= _MOST_VARIABLES_WITH_MATRIX
        fresh, usual = descent.start(x, unit, context, dense), (d * jnp.finfo(x.dtype).eps) ** 0.5
        fresh = fresh.replace(stencil=fresh.stencil.replace(measured=nothing + usual))
        idle = Sounding.over(x)
        return cls(kind(fresh), idle, jnp.int32(-1), jnp.int32(0), jnp.bool_(False), nothing)

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        """Its note is the key for a sounding's line."""
        sounded = self.sounding.propose(key, rows, scene, context)
        is_descending = self.sounding.is_over(scene, context)
        batch = self.inner.propose_if(is_descending, sounded, key, scene, context)
        return batch.replace(note=random.word_pair(key, (2,))[0])

    def blank_note(self, x: Array) -> Array:
        return jnp.zeros(2, jnp.uint32)

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        is_descending = self.sounding.is_over(scene, context)
        inner = self.inner.learn_if(is_descending, proposal, score, scene, context)
        sounding = self.sounding.learn_if(~is_descending, proposal, score, scene, context)
        now = self.replace(inner=inner, sounding=sounding)
        now = select(~is_descending & sounding.is_over(scene, context), now._informed(context), now)
        return select(is_descending & now._is_due, now._interrupted(proposal.note, context), now)

    def is_over(self, scene: Scene, context: Context) -> Array:
        now = self.inner.descent
        needed = (now.stencil.count - now.count) / len(scene.latest.x) + 2
        is_too_late = (now.phase == SLOPES) & (now.count == 0) & (scene.left < needed)
        return now.is_over | self.is_mute | self.is_kinked | is_too_late

    @property
    def is_kinked(self) -> Array:
        return self.strikes >= _MOST_STRIKES

    @property
    def _is_due(self) -> Array:
        """Between slopes, so that all of a gradient has one spacing."""
        now, last = self.inner.descent, self.sounded_at
        is_between = (now.phase != START) & ((now.phase != SLOPES) | (now.count == 0) | (last < 0))
        gap = jnp.where(self.strikes > 0, 0, jnp.maximum(last, 0) // 4)
        return is_between & (now.steps > last + gap)

    def _interrupted(self, words: Array, context: Context) -> Self:
        now, is_first = self.inner.descent, self.sounded_at < 0
        value, line = now.terms[0], now.line
        step = now.step(line.y) * now.per_unit * jnp.where(line.travelled > 0, line.travelled, 1)
        reach = jnp.minimum(jnp.where(is_first, 1, jnp.sqrt(jnp.mean(step**2))), _FIRST_REACH)
        key, unit = random.as_key(words), now.stencil.unit
        pace = (self.sounding.value - value) / (now.steps - self.sounded_at)
        is_slow = pace < _SLOW * jnp.minimum(jnp.abs(value), self.first_value - value)
        return self.replace(
            sounding=Sounding.start(key, now.x, value, unit, reach, context),
            sounded_at=now.steps,
            strikes=jnp.where(is_slow, self.strikes, 0),
            first_value=jnp.where(is_first, value, self.first_value),
        )

    def _informed(self, context: Context) -> Self:
        now, sounding = self.inner.descent, self.sounding
        found = sounding.is_sound & (sounding.spacing > 0)
        spacing = select(found, jnp.minimum(sounding.spacing, _FIRST_REACH), now.stencil.measured)
        # A cloud is too poor along constraints to be worth the change.
        may_yield = now.is_feasible(context.constraints) & ~now.is_pressed
        informed = now.replace(stencil=now.stencil.replace(measured=spacing))
        return self.replace(
            inner=self.inner.replace(descent=informed),
            strikes=jnp.where(sounding.is_kinked & may_yield, self.strikes + 1, 0),
            is_mute=(now.steps == 0) & sounding.is_mute & may_yield,
        )
