"""The optima found so far, and the measures by which points are told apart."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp.state import rounding_of
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, take
from jaxfly.parts import Context

ISOLATED, SHALLOW, FLAT, ENDLESS = range(4)  # what lies about an optimum; the last is a plateau
_FEWEST_SHALLOW = 3  # that make a valley


class Archive(Node):
    """An empty place holds a failed point."""

    members: Swarm
    ground: Array
    visits: Array  # by clouds that came from afar
    dropped: Array  # the best value for which there was no place

    @classmethod
    def start(cls, capacity: int, like: Swarm) -> Self:
        never = jnp.full(capacity, jnp.inf, like.score.value.dtype)
        members = Swarm(jnp.tile(like.x, (capacity, 1)), Score(never, never))
        zeros = jnp.zeros(capacity, jnp.int32)
        return cls(members, zeros + ISOLATED, zeros, never[0])

    @property
    def held(self) -> Array:
        return self.members.score.violation == 0

    @property
    def lowest(self) -> Array:
        return self.members.score.value.min()

    def wanted(self, within: Array) -> Array:
        """A plateau without a rim is the landscape's background, unless nothing is lower."""
        values = self.members.score.value
        return self.held & (values <= self.lowest + jnp.where(self.ground == ENDLESS, 0, within))

    def has_valley(self, among: Array) -> Array:
        return jnp.sum(among & (self.ground == SHALLOW)) >= _FEWEST_SHALLOW

    def nearest(
        self, x: Array, context: Context, among: Array | bool = True
    ) -> tuple[Array, Array]:
        """Which member, and how far; infinitely, if there is none."""
        gaps = jnp.where(self.held & among, distance(self.members.x, x[None], context), jnp.inf)
        return jnp.argmin(gaps).astype(jnp.int32), gaps.min()

    def admitting(
        self, point: Swarm, ground: Array, visits: Array, place: Array, does: Array
    ) -> Self:
        """At `place`, or if that is -1 in place of the dimmest."""
        spare = rank.dimmest(self.members.score)
        dimmest, is_new = self.members.score.value[spare], place < 0
        dropped = jnp.where(does & is_new, jnp.maximum(dimmest, point.score.value), jnp.inf)
        place = jnp.where(is_new, spare, place)
        does &= point.score.value < self.members.score.value[place]
        return self.replace(
            members=put(self.members, place, select(does, point, take(self.members, place))),
            ground=self.ground.at[place].set(jnp.where(does, ground, self.ground[place])),
            visits=self.visits.at[place].add(
                jnp.where(does, visits - is_new * self.visits[place], 0)
            ),
            dropped=jnp.minimum(self.dropped, dropped),
        )


def put(swarm: Swarm, places: Array, new: Swarm) -> Swarm:
    """Places beyond the end are left out."""
    return jax.tree.map(lambda old, rows: old.at[places].set(rows, mode="drop"), swarm, new)


def distance(a: Array, b: Array, context: Context) -> Array:
    """In widths of the box, along the last axis."""
    per_width = 1 / jnp.where(context.width > 0, context.width, 1)
    offsets = a - b
    return jnp.sqrt(jnp.sum((offsets * jnp.broadcast_to(per_width, offsets.shape)) ** 2, axis=-1))


def is_option(context: Context) -> Array:
    """The coordinates of categories, of which the largest is chosen."""
    return ~context.continuous & (context.lower == 0) & (context.upper == 1)


def canonical(x: Array, context: Context) -> Array:
    """Rows with each category at 0 or 1, so that equal points lie together."""
    if context.discrete is None:
        return x
    chosen = jax.vmap(lambda row: context.space.inward(context.space.outward(row)))(x)
    return jnp.where(is_option(context)[None], chosen, x)


def blur(value: Array, relief: Array) -> Array:
    """What rounding may hide. A value near 0 is often a difference, so the `relief` counts too."""
    return jnp.where(jnp.isfinite(value), rounding_of(value) * (8 * jnp.abs(value) + relief), 0)


def tie(value: Array, relief: Array) -> Array:
    """How far two searches that end at equal optima may differ."""
    return 100 * blur(value, relief)


def clearly_brighter(a: Score, b: Score, relief: Array) -> Array:
    return rank.brighter(a.replace(value=a.value + blur(a.value, relief)), b)
