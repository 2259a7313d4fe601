"""Descents side by side. The first follows the best point, and the rest start anywhere.

A lane whose descents keep finding nothing new rests for longer and longer, and lends its rows.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Scene, closeness, with_limits
from jaxfly._algorithms.hybrid.kinds.descent import Lane
from jaxfly._algorithms.hybrid.kinds.newton import Newton
from jaxfly._core import rank
from jaxfly._core.rank import Score
from jaxfly._core.tree import Node, select
from jaxfly.parts import Context, Proposal, random

# Per round that a descent took and per failure; less with constraints, which hinder the flock more.
_REST = 0.25, 0.1
_POLISHING = 0.1  # the first step from the best point, in units


class Lanes(Node):
    """All but the last two fields have a row for each lane."""

    descents: Newton | Lane
    age: Array
    failures: Array
    rest: Array  # rounds still to wait
    unit: Array
    polished: Score  # the best point at which a descent has ended or begun

    @classmethod
    def start(cls, starts: Array, unit: Array, like: Score, context: Context) -> Self:
        zeros, never = jnp.zeros(len(starts), jnp.int32), jnp.full_like(like.value, jnp.inf)
        descents = _started(starts, unit, jnp.ones(len(starts), unit.dtype), context)
        return cls(descents, zeros, zeros, zeros, unit, Score(never, never))

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        """With an axis of lanes before that of rows."""
        keys = random.split(key, len(self.age))
        offer = jax.vmap(lambda one, key: one.propose(key, rows, scene, context))(
            self.descents, keys
        )
        return offer.replace(live=offer.live & (self.rest == 0)[:, None])

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        def learn(one: Newton | Lane, proposal: Proposal, score: Score, values: Array) -> Node:
            own = with_limits(context, values)
            return one.learn(proposal, score, scene, own)

        values = context.constraints.values
        descents = jax.vmap(learn)(self.descents, proposal, score, values)
        return self.replace(descents=descents, age=self.age + 1)

    def restarted(self, key: Array, scene: Scene, context: Context) -> Self:
        """With a new descent in each lane whose own is over."""
        best, descents, is_active = scene.best.score, self.descents, self.rest == 0
        ended = is_active & jax.vmap(lambda one: one.is_over(scene, context))(descents)
        behind, close = descents.record - best.value, closeness(best.value)
        is_new = rank.brighter(best.replace(value=best.value + close), self.polished)
        at_best = ended & (jnp.abs(behind) <= close)
        is_tended = is_active & ~ended & (behind <= 3 * descents.pace) & (best.violation == 0)
        follows = (jnp.arange(len(ended)) == 0) & (ended | ~is_active)
        follows &= is_new & ~is_tended.any() & ~at_best.any()

        failures = jnp.where(at_best & is_new, 0, self.failures + ended)
        pause = _REST[context.constraints.count > 0] * self.age * failures
        rest = jnp.where(ended, pause.astype(jnp.int32), jnp.maximum(self.rest - 1, 0))
        anywhere = random.in_box(key, context.lower, context.upper, len(ended), context.discrete)
        anywhere = jax.vmap(context.space.scatter)(anywhere)
        starts = select(follows, scene.best.x[None], anywhere)
        reach = jnp.where(follows, _POLISHING, 1).astype(starts.dtype)
        return self.replace(
            descents=select(
                ended | ~is_active, _started(starts, self.unit, reach, context), descents
            ),
            age=jnp.where(ended | ~is_active, 0, self.age),
            failures=failures,
            rest=jnp.where(follows, 0, rest),
            polished=select(at_best.any() | follows.any(), best, self.polished),
        )


def _started(starts: Array, unit: Array, reach: Array, context: Context) -> Newton | Lane:
    kind = Lane if context.constraints.count else Newton
    return jax.vmap(lambda x, reach: kind.start(x, unit, reach, context))(starts, reach)
