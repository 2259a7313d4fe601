"""Ten points on a random line, which tell what differences are worth at a point.

Six at tiny equal steps show the noise, since third differences cancel the rest (More & Wild 2011).
Two pairs at the length of a step show kinks: a bowl's rise falls with the square of the distance.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._core.rank import Score
from jaxfly.parts import Context, Proposal, random

_FAR, _NEAR = (1, -1, 1 / 4, -1 / 4), (1, 2, 3, 4, 5, 6)
_POINTS = len(_FAR) + len(_NEAR)
_DROWNED = 1e-3  # noise, as a share of what a first step changes
_KINKED = (
    0.072  # the nearer pair's rise, as a share of the farther's: 1/16 in a bowl, 1/4 on a kink
)
_AUDIBLE = 30  # times the noise


class Sounding(Kind):
    x: Array
    value: Array  # there
    line: Array  # a unit either way, in every variable that has the room
    reach: Array  # of the farther pair, in units
    changes: Array
    count: Array

    @classmethod
    def start(
        cls, key: Array, x: Array, value: Array, unit: Array, reach: Array, context: Context
    ) -> Self:
        has_room = (x - reach * unit >= context.lower) & (x + reach * unit <= context.upper)
        line = jnp.where(has_room, jnp.where(random.uniform(key, x.shape) < 0.5, unit, -unit), 0)
        return cls(x, value, line, reach, jnp.zeros(_POINTS, x.dtype), jnp.int32(0))

    @classmethod
    def over(cls, x: Array) -> Self:
        """One that asks for nothing."""
        nothing = jnp.zeros((), x.dtype)
        return cls(x, nothing, 0 * x, nothing, jnp.zeros(_POINTS, x.dtype), jnp.int32(_POINTS))

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        tiny = jnp.minimum(np.sqrt(jnp.finfo(self.x.dtype).eps), self.reach / 30)
        far, near = (jnp.array(shares, self.x.dtype) for shares in (_FAR, _NEAR))
        lengths = jnp.concatenate([self.reach * far, tiny * near]).astype(self.x.dtype)
        slots = self.count + jnp.arange(rows)
        x = self.x[None] + lengths.take(slots, mode="clip")[:, None] * self.line[None]
        return Proposal(x, slots < _POINTS)

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        slots = jnp.where(proposal.live, self.count + jnp.arange(len(proposal.live)), _POINTS)
        changes = self.changes.at[slots].set(
            (score.value - self.value).astype(self.x.dtype), mode="drop"
        )
        return self.replace(changes=changes, count=self.count + proposal.live.sum(dtype=jnp.int32))

    def is_over(self, scene: Scene, context: Context) -> Array:
        return self.count >= _POINTS

    @property
    def is_sound(self) -> Array:
        return jnp.isfinite(self.changes).all() & self.line.any()

    @property
    def is_mute(self) -> Array:
        """Whether small steps change nothing, or nothing but the noise."""
        far, near = jnp.abs(self.changes[:2]).max(), self.changes[len(_FAR) :]
        return self.is_sound & (~near.any() | (self._noise > _DROWNED * far))

    @property
    def is_kinked(self) -> Array:
        far, near = self._rises
        return self.is_sound & (near > _KINKED * far) & (near > _AUDIBLE * self._noise)

    @property
    def spacing(self) -> Array:
        """In units: where a forward difference errs as much by noise as by curvature."""
        rise = jnp.maximum(self._rises[0], _AUDIBLE * self._noise)
        return (
            2
            * self.reach
            * jnp.sqrt(self._noise / rise * jnp.count_nonzero(self.line).astype(rise.dtype))
        )

    @property
    def _noise(self) -> Array:
        seen = jnp.abs(jnp.diff(self.changes[len(_FAR) :], 3)).mean() / 3.6
        return jnp.maximum(seen, jnp.finfo(seen.dtype).eps * jnp.abs(self.value) / 4)

    @property
    def _rises(self) -> Array:
        return jnp.abs(self.changes[: len(_FAR)].reshape(2, 2).sum(axis=1))
