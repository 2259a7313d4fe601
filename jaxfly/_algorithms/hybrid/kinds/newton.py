"""A descent that takes one step a round, for problems whose only constraints are their bounds.

Each round measures a bowl about the point where the last step is expected to land, and tries other
steps beside it. The bowl may lie uphill: the next step from it often lands lower than any before,
which is how it cuts the corners of a valley. Lengths are in `unit`s.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene, bowl
from jaxfly._algorithms.hybrid.kinds.bowl import Bowl
from jaxfly._algorithms.sqp.state import rounding_of
from jaxfly._core.rank import Score
from jaxfly._core.tree import dot, product, select
from jaxfly.parts import Context, Proposal, random

_LONGEST_STEP, _WIDEST_NUDGE = 20.0, 0.1
_NUDGE = 0.3  # as a share of the step. So wide a stencil sees the bowl beneath small ripples.
_TRUST = 0.7  # the share of a promised gain that a leap counts on
_HOPE = 10  # gains of one round, behind the best point
_MOST_IDLE = 5


class Newton(Kind):
    unit: Array  # 0 for a variable that is held still
    x: Array  # where the bowl was measured
    value: Array
    slope: Array
    bowl: Bowl  # without the variables that are pressed against a wall
    promise: Array  # the gain that it expects within `radius`
    radius: Array
    lowest: Array  # the best point of this descent
    record: Array  # and its value
    pace: Array  # its recent gain per round
    leaps: Array  # whether the next stencil lies at the end of a step, and not at `lowest`
    idle: Array  # rounds since the last gain
    age: Array

    @classmethod
    def start(cls, x: Array, unit: Array, reach: Array | float, context: Context) -> Self:
        """Its first step is at most `reach` units long."""
        zero, still = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        return cls(
            unit=jnp.where(context.continuous, unit, 0),
            x=x,
            value=zero,
            slope=still,
            bowl=Bowl(jnp.eye(len(x), dtype=x.dtype), still + 1, still),
            promise=zero,
            radius=zero + reach,
            lowest=x,
            record=zero + jnp.inf,
            pace=zero,
            leaps=jnp.bool_(False),
            idle=jnp.int32(0),
            age=jnp.int32(0),
        )

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        nudges, pairs = self._nudges(), bowl.has_pairs(rows, len(self.x))
        stencil = bowl.stencil((self.bowl.axes * nudges[None]).T * self.unit[None], pairs)
        ends = self._ends(self._tries(key, rows - len(stencil)), context)
        aim, reach = jnp.where(self.leaps, ends[0], self.lowest), jnp.abs(stencil).max(axis=0)
        centre = jnp.clip(aim, context.lower + reach, context.upper - reach)
        live = (jnp.arange(rows) < len(stencil)) | ((self.age > 0) & (self.promise > 0))
        x = jnp.concatenate([centre[None] + stencil, ends[1:]])
        return Proposal(x, live & self.unit.any(), (aim, nudges))

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        x, aim, d = proposal.x, proposal.note[0], len(self.x)
        values = jnp.where(proposal.live & (score.violation == 0), score.value, jnp.inf)
        values, stencil = values.astype(x.dtype), bowl.rows_for(d, bowl.has_pairs(len(x), d))
        measured, is_sound = self._measured(proposal, values[:stencil], context)

        # The stencil's other points are no steps, and say nothing of how far the bowl holds.
        ends = jnp.concatenate([aim[None], x[stencil:]])
        found = jnp.concatenate(
            [jnp.where(is_sound, measured.value, jnp.inf)[None], values[stencil:]]
        )
        winner, is_first = jnp.argmin(found), self.age == 0
        gained = found[winner] < self.record
        gain = jnp.where(gained & ~is_first, self.record - found[winner], 0)
        longer = 1.5 * jnp.linalg.norm(self._in_units(ends[winner] - self.x))
        shorter = jnp.where(self.leaps, self._planned / 4, self.radius / 2)
        radius = jnp.clip(jnp.where(gained, longer, shorter), self._shortest, _LONGEST_STEP)
        radius = jnp.where(is_first, self.radius, radius)

        now = select(is_sound, measured, self)
        record, promise = jnp.minimum(self.record, found[winner]), now.bowl.gain_within(radius)
        idle = jnp.where((gain > self._blur) | is_first, 0, self.idle + 1)
        return now.replace(
            promise=promise,
            radius=radius,
            lowest=jnp.where(gained, ends[winner], self.lowest),
            record=record,
            pace=jnp.maximum(gain, 0.6 * self.pace),
            leaps=is_sound & (now.value - _TRUST * promise < record) & (idle != 2),
            idle=idle,
            age=self.age + 1,
        )

    def is_over(self, scene: Scene, context: Context) -> Array:
        most, best = self.bowl.gain_within(_LONGEST_STEP), scene.best.score
        converged = (self.age > 1) & (jnp.maximum(most, self.pace / 1e3) <= self._blur)
        hope = jnp.minimum(_HOPE * jnp.maximum(most, self.pace), 2 * scene.left * self.pace)
        outclassed = (self.age > 3) & (best.violation == 0) & (self.record - best.value > hope)
        failed = (self.age > 0) & (self.record == jnp.inf)
        return converged | outclassed | failed | (self.idle > _MOST_IDLE)

    @property
    def _blur(self) -> Array:
        """The change in value that rounding hides."""
        return rounding_of(self.value) * jnp.abs(self.value)

    @property
    def _shortest(self) -> float:
        """A length whose square still has its digits."""
        return float(jnp.finfo(self.x.dtype).tiny) ** 0.4

    @property
    def _planned(self) -> Array:
        return jnp.clip(self.bowl.distance, self._shortest, self.radius)

    def _in_units(self, offset: Array) -> Array:
        return offset / jnp.where(self.unit > 0, self.unit, jnp.inf)

    def _walls(self, context: Context) -> tuple[Array, Array]:
        """Which variables the slope presses against a wall, and those walls."""
        wall = jnp.where(self.slope > 0, context.lower, context.upper)
        is_near = jnp.abs(wall - self.x) < 1e-3 * self.radius * self.unit
        return is_near & (self.slope != 0), wall

    def _tries(self, key: Array, count: int) -> Array:
        """The planned step, and then `count` others: longer and shorter, damped anew or not."""
        shares = (jnp.arange(count) + random.uniform(key, (count,))) / count
        logs = jnp.concatenate([jnp.zeros(1), jnp.tan(2.6 * (shares - 0.53))])
        lengths = self._planned * jnp.exp(logs).astype(self.x.dtype)
        steps = self.bowl.steps(jnp.where(jnp.arange(count + 1) % 2 == 0, lengths, self.radius))
        norms = jnp.linalg.norm(steps, axis=1)
        steps *= (lengths / jnp.where(norms > 0, norms, 1))[:, None]
        return product(steps, self.bowl.axes.T)

    def _ends(self, steps: Array, context: Context) -> Array:
        is_pressed, wall = self._walls(context)
        ends = jnp.where(is_pressed[None], wall[None], self.x[None] + self.unit[None] * steps)
        return jnp.clip(ends, context.lower[None], context.upper[None])

    def _nudges(self) -> Array:
        """Along each axis: a share of the step, but well above rounding."""
        eps, size = rounding_of(self.value), jnp.abs(self._in_units(self.lowest))
        curvature, noise = self.bowl.curvature, self._blur + eps * dot(jnp.abs(self.slope), size)
        usual = _NUDGE * jnp.minimum(jnp.sqrt(self.promise / curvature), self.radius)
        audible = jnp.sqrt(noise * eps ** (-1 / 3) / curvature)
        nudges = jnp.where(self.age > 0, jnp.maximum(usual, audible), self.radius * eps**0.25)
        visible = 30 * eps * dot(size, jnp.abs(self.bowl.axes))
        return jnp.clip(jnp.maximum(nudges, visible), self._shortest, _WIDEST_NUDGE)

    def _measured(self, proposal: Proposal, values: Array, context: Context) -> tuple[Self, Array]:
        """With the stencil's bowl, and whether that is sound."""
        (aim, nudges), centre, old = proposal.note, proposal.x[0], self.bowl
        slope, hessian = old.differences(values, nudges)
        if not bowl.has_pairs(len(proposal.x), len(aim)):
            step, turn = (
                dot(self._in_units(centre - self.x), old.axes),
                slope - dot(self.slope, old.axes),
            )
            hessian = old.after_step(jnp.abs(jnp.diag(hessian)), step, turn, self.age > 0)
        slope, hessian = dot(old.axes, slope), product(product(old.axes, hessian), old.axes.T)

        # Beside a wall the stencil has had to stand off from its aim.
        shift = self._in_units(aim - centre)
        turn = dot(hessian, shift)
        found = values[0] + dot(slope + turn / 2, shift), slope + turn, hessian
        is_sound = jnp.isfinite(sum(part.sum() for part in found))
        value, slope, hessian = (jnp.where(is_sound, part, 0) for part in found)
        moved = self.replace(x=aim, value=value, slope=slope)
        is_free = ~moved._walls(context)[0] & (self.unit > 0)
        return moved.replace(bowl=Bowl.of(slope, hessian, is_free)), is_sound
