"""Whether the end of a search is a new optimum. One is judged at a time, so none gets in twice.

First a few points on the way to the nearest known optimum look for a ridge. Then a poll looks for
lower ground on all sides, and goes further out on each side until the value changes.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.niches.archive import (
    ENDLESS,
    FLAT,
    ISOLATED,
    SHALLOW,
    Archive,
    canonical,
    clearly_brighter,
    distance,
    is_option,
    tie,
)
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, take
from jaxfly.parts import Context, Proposal, random

FREE, COMPARING, POLLING = range(3)
_STOPS = (0.02, 0.1, 0.25, 0.5)  # from the dimmer of the two; one more row lies aside
_FARTHER, _FARTHEST, _WIDE = 4, 0.5, 0.02  # of a poll: its growth, and in widths
_ASIDE = 5e-3  # in widths
_SHALLOW = 0.02  # a ridge, as a share of the rise as far to one side


def rows_for(dim: int) -> int:
    return max(2 * dim, len(_STOPS) + 1)


class Verdict(NamedTuple):
    is_given: Array
    is_new: Array
    needs_check: Array  # by a cloud, or by a descent from `lower`
    goes_on: Array  # from `lower`, which lies `reach` away
    lower: Array
    reach: Array


class Judge(Node):
    phase: Array
    lane: Array
    point: Swarm
    is_doubtful: Array  # it may lie on a kink or a constraint, which a poll cannot follow
    is_scouting: Array  # a cloud has come to it from afar
    twin: Array  # the member that it may be, or -1
    gap: Array  # to that, or 0 if they are as one
    ground: Array
    mirror: Array  # a random direction, in which the poll's axes are reflected
    radii: Array  # of each side of the poll, or 0 once the ground has risen there

    @classmethod
    def start(cls, like: Swarm) -> Self:
        zero, still = jnp.int32(0), jnp.zeros_like(like.x)
        return cls(
            zero, zero, like, zero > 0, zero > 0, zero, still[0], zero, still, jnp.tile(still, 2)
        )

    @classmethod
    def hearing(
        cls,
        key: Array,
        lane: Array,
        point: Swarm,
        is_doubtful: Array,
        is_scouting: Array,
        archive: Archive,
        context: Context,
    ) -> Self:
        (twin, gap), x = archive.nearest(point.x, context), point.x
        # Any nearer, and a ridge would be rounding, or the sag of a chord across a constraint.
        finest = max(
            float(jnp.finfo(x.dtype).eps) ** 0.5, 2e-3 if context.constraints.count else 1e-5
        )
        first = max(3 * float(jnp.finfo(x.dtype).eps) ** 0.5, 1e-5)
        is_inside = jnp.minimum(x - context.lower, context.upper - x) > first * context.width
        mirror = jnp.where(is_inside & context.continuous, random.normal(key, x.shape), 0).astype(
            x.dtype
        )
        return cls(
            phase=jnp.int32(COMPARING),
            lane=lane.astype(jnp.int32),
            point=point,
            is_doubtful=is_doubtful,
            is_scouting=is_scouting,
            twin=jnp.where(gap < jnp.inf, twin, -1),
            gap=jnp.where(gap < finest, 0, gap),
            ground=jnp.int32(ISOLATED),
            mirror=mirror / jnp.where(mirror.any(), jnp.linalg.norm(mirror), 1),
            radii=jnp.full(2 * len(x), first, x.dtype),
        )

    def propose(self, archive: Archive, context: Context) -> Proposal:
        rows = rows_for(len(self.mirror))

        def padded(x: Array, live: Array) -> Proposal:
            return Proposal(
                jnp.pad(x, ((0, rows - len(x)), (0, 0))), jnp.pad(live, (0, rows - len(x)))
            )

        between = padded(
            self._between(archive, context),
            jnp.full(
                len(_STOPS) + 1,
                (self.phase == COMPARING) & (self.twin >= 0) & (self.gap > 0),
            ),
        )
        around = self._around(context)
        moves = (around != self.point.x[None]).any(axis=1)
        return select(self.phase == POLLING, padded(around, moves & (self.radii > 0)), between)

    def learn(
        self, proposal: Proposal, score: Score, archive: Archive, relief: Array, context: Context
    ) -> tuple[Self, Archive, Verdict]:
        compares, polls = self.phase == COMPARING, self.phase == POLLING
        compared, is_known = self._compared(
            take(score, slice(len(_STOPS) + 1)), archive, relief, context
        )
        polled, lowest, goes_on = self._polled(
            take((proposal.x, proposal.live, score), slice(len(self.radii))), relief, context
        )
        is_known, goes_on = compares & is_known, polls & goes_on
        needs_check = compares & ~is_known & self.is_doubtful
        is_optimum = polls & ~goes_on & ~polled.radii.any()

        marked = jnp.maximum(archive.ground[self.twin], jnp.where(is_known, compared.ground, 0))
        archive = archive.replace(ground=archive.ground.at[self.twin].set(marked))
        visited = jnp.where(is_known & self.is_scouting, self.twin, len(archive.visits))
        archive = archive.replace(visits=archive.visits.at[visited].add(1, mode="drop"))
        archive = archive.admitting(
            self.point, polled.ground, self.is_scouting, self.twin, is_optimum
        )
        is_given = is_known | needs_check | goes_on | is_optimum
        phase = jnp.where(is_given | (self.phase == FREE), FREE, POLLING).astype(jnp.int32)
        aside = context.space.clip(self.point.x + _ASIDE * context.width * self.mirror)
        verdict = Verdict(
            is_given,
            is_optimum & (self.twin < 0),
            needs_check,
            goes_on,
            jnp.where(compares, aside, proposal.x[lowest]),
            jnp.where(compares, _ASIDE, self.radii[lowest]),
        )
        return select(compares, compared, polled).replace(phase=phase), archive, verdict

    def _between(self, archive: Archive, context: Context) -> Array:
        twin = take(archive.members, self.twin)
        dim, bright = select(
            rank.brighter(twin.score, self.point.score),
            (self.point.x, twin.x),
            (twin.x, self.point.x),
        )
        stops = dim[None] + jnp.asarray(_STOPS, dim.dtype)[:, None] * (bright - dim)[None]
        aside = stops[-1] + context.width * self.mirror * jnp.minimum(self.gap, 1) / 2
        return jnp.concatenate([stops, aside[None]])

    def _around(self, context: Context) -> Array:
        """A discrete variable moves to its next value, and a category to each other option."""
        x, space = self.point.x, context.space
        axes = jnp.eye(len(x), dtype=x.dtype) - 2 * jnp.outer(self.mirror, self.mirror)
        steps = self.radii[:, None] * jnp.concatenate([axes, -axes]) * context.width[None]
        if context.discrete is not None:
            plain = space.unscaled.snap(space.outward(x))
            sides = [
                jnp.where(is_option(context), 1 + side, space.inward(plain + side) - x)
                for side in (1, -1)
            ]
            whole = jnp.concatenate([jnp.diag(side) for side in sides])
            steps = select(jnp.tile(context.discrete, 2), whole, steps)
        return jax.vmap(lambda row: space.clip(space.snap(row)))(
            canonical(x[None] + steps, context)
        )

    def _compared(
        self, score: Score, archive: Archive, relief: Array, context: Context
    ) -> tuple[Self, Array]:
        """Also whether it is known. If it is a better copy, it goes on to replace its twin."""
        own, twin = self.point.score, take(archive.members.score, self.twin)
        dim = select(rank.brighter(twin, own), own, twin)
        stops, aside = take(score, slice(-1)), score.value[-1] - dim.value
        has_ridge = clearly_brighter(dim, stops, relief).any() & (self.gap > 0)
        is_level = jnp.abs(own.value - twin.value) <= tie(own.value, relief)
        is_shallow = (
            is_level
            & has_ridge
            & (stops.value.max() - dim.value < _SHALLOW * aside)
            & (aside < jnp.inf)
        )
        is_shallow &= (stops.violation == 0).all()
        is_same = (self.twin >= 0) & (~has_ridge | (is_shallow & archive.has_valley(archive.held)))
        is_flat = is_level & ~has_ridge & (self.gap > _WIDE) & (self.twin >= 0)
        ground = jnp.where(is_flat, FLAT, jnp.where(is_shallow, SHALLOW, ISOLATED)).astype(
            jnp.int32
        )
        compared = self.replace(twin=jnp.where(is_same, self.twin, -1), ground=ground)
        return compared, is_same & ~clearly_brighter(own, twin, relief)

    def _polled(
        self, seen: tuple[Array, Array, Score], relief: Array, context: Context
    ) -> tuple[Self, Array, Array]:
        """Also its lowest row, and whether that is lower than the point."""
        (x, live, score), own = seen, self.point.score
        lowest = rank.brightest(score, live)
        is_whole = ~jnp.tile(context.continuous, 2)
        is_walled = ~is_whole & (distance(x, self.point.x[None], context) < self.radii / 2)
        is_level = live & ~is_walled & ~clearly_brighter(own, score, relief)
        ground = jnp.where((is_level & (is_whole | (self.radii > _WIDE))).any(), FLAT, ISOLATED)
        has_no_rim = (is_level & (self.radii * _FARTHER > _FARTHEST)).any()
        polled = self.replace(
            radii=jnp.where(is_level & ~is_whole & ~has_no_rim, self.radii * _FARTHER, 0),
            ground=jnp.maximum(self.ground, jnp.where(has_no_rim, ENDLESS, ground)).astype(
                jnp.int32
            ),
        )
        return polled, lowest, live.any() & clearly_brighter(take(score, lowest), own, relief)
