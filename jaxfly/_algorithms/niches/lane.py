"""One of the searches that run side by side: a descent that keeps to its hollow, or a cloud."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import Samples, around
from jaxfly._algorithms.hybrid.kinds import Scene
from jaxfly._algorithms.hybrid.kinds.cloud import MOST_BATCHES, Scout
from jaxfly._algorithms.hybrid.kinds.descent import Frugal
from jaxfly._algorithms.niches.archive import Archive, blur, distance
from jaxfly._algorithms.sqp.descent import has_value
from jaxfly._algorithms.sqp.state import CONVERGED, LINE, rounding_of
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, take, when
from jaxfly.parts import Context, Proposal

IDLE, DESCENDING, FLOCKING, WAITING = range(4)
POLISHING = 1e-3  # the reach of a search from where another has ended
_LONGER, _LONGEST = 1.2, 0.3  # a descent's longest step: its growth with each, and in widths
_HOPELESS, _HOPELESS_CLOUD = 30, 15  # promised gains, and ranges of a cloud's values


class Errand(NamedTuple):
    """Where a search starts, and how far it reaches in widths. A descent has 0 `batches`."""

    x: Array
    reach: Array
    batches: Array


class Lane(Node):
    phase: Array
    errand: Errand
    descent: Frugal
    scout: Scout
    best: Swarm  # of the descent, or of the cloud's last batch
    range: Array  # a running mean of the cloud's
    tries: Array  # since it left its firefly
    is_checked: Array  # by a cloud, or with constraints by a second descent
    is_scouting: Array  # whether it set out as a cloud

    @classmethod
    def idle(cls, like: Swarm, rows: int, context: Context) -> Self:
        zero, held = jnp.int32(0), take(like, jnp.zeros(rows * MOST_BATCHES, int))
        room = Samples(held.x, held.score, jnp.zeros(len(held.x), jnp.int32), zero)
        errand, first = Errand(like.x[0], jnp.full((), 0.1, like.x.dtype), zero), take(like, 0)
        unset: Any = None
        scout, never = Scout(unset, room, unset), jnp.bool_(False)
        blank = cls(zero, errand, unset, scout, first, first.score.value, zero, never, never)
        return blank.sent_on(errand, context).replace(phase=zero)

    def with_no_past(self, errand: Errand) -> Self:
        never = jnp.zeros_like(self.is_checked)
        return self.replace(
            tries=0 * self.tries, is_checked=never, is_scouting=never | (errand.batches > 0)
        )

    def sent_on(self, errand: Errand, context: Context) -> Self:
        x, reach, batches = errand
        rows, d = len(self.scout.samples.z) // MOST_BATCHES, len(x)
        points, never = rows * jnp.maximum(batches, 1), jnp.full_like(self.range, jnp.inf)
        cloud = around(x, reach / d**0.5, jnp.eye(d, dtype=x.dtype), points, self.best.score)
        patience = (10 + 30 * d / points).astype(x.dtype)
        return self.replace(
            phase=jnp.where(batches > 0, FLOCKING, DESCENDING).astype(jnp.int32),
            errand=errand,
            descent=Frugal.start(x, context.width, reach / 2, context),
            scout=Scout.start(cloud, patience, self.scout.samples),
            best=Swarm(x, Score(never, never)),
            range=jnp.zeros_like(never),
            tries=self.tries + 1,
            is_checked=jnp.where(batches > 0, context.constraints.count == 0, self.is_checked),
        )

    def is_stuck(self, relief: Array) -> Array:
        """Whether its descent has stopped though it still saw a gain."""
        now = self.descent.descent
        is_short = (now.phase != CONVERGED) & (self.descent.pace > 30 * blur(now.terms[0], relief))
        return ~self.is_checked & is_short

    def is_doubtful(self, relief: Array) -> Array:
        """A descent from a point of symmetry may end on a constraint's highest point."""
        return self.is_stuck(relief) | (~self.is_checked & self.descent.descent.is_pressed)

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        still = jnp.tile(self.best.x, (rows, 1))
        batch = when(
            self.phase == DESCENDING,
            lambda _: self.descent.propose(key, rows, scene, self._near(context)),
            Proposal(still, jnp.zeros(rows, bool)),
        )
        return when(
            self.phase == FLOCKING,
            lambda _: self.scout.propose(key, rows, scene, context),
            batch.replace(note=still),
        )

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        descends, flocks = self.phase == DESCENDING, self.phase == FLOCKING
        own, near = proposal.replace(live=proposal.live & descends), self._near(context)
        leader = Swarm(proposal.x, score).brightest
        leads = flocks | (descends & rank.brighter(leader.score, self.best.score))
        spread = jnp.mean(score.value - leader.score.value, where=has_value(score, context))
        spread = jnp.where(jnp.isfinite(spread), jnp.abs(spread), self.range)
        return self.replace(
            descent=when(descends, lambda it: it.learn(own, score, scene, near), self.descent),
            scout=when(flocks, lambda it: it.learn(proposal, score, scene, context), self.scout),
            best=select(leads, leader, self.best),
            range=jnp.where(self.range > 0, (3 * self.range + spread) / 4, spread),
        )

    def has_ended(self, relief: Array, within: Array, scene: Scene, context: Context) -> Array:
        """A cloud that only checks a descent's end need not find every digit."""
        value = self.best.score.value
        finest = max(float(jnp.finfo(value.dtype).eps), 1e-10) * relief
        enough = jnp.where(self.is_scouting, 0, jnp.minimum(1e-5 * relief, within / 100))
        fine = jnp.maximum(2 * rounding_of(value) * jnp.abs(value) + finest, enough)
        settled = self.scout.is_over(scene, context) | (self.range <= fine)
        arrived = self.descent.descent.is_over | self.descent.has_crawled
        return jnp.where(self.phase == FLOCKING, settled, (self.phase == DESCENDING) & arrived)

    def is_hopeless(self, goal: Array) -> Array:
        """Whether it will not reach the value `goal`."""
        now, behind = self.descent.descent, self.best.score.value - goal
        is_judged = (now.phase == LINE) & (now.count == 0) & (now.steps > 2)
        lags = (self.phase == DESCENDING) & is_judged & (behind > _HOPELESS * self.descent.pace)
        lags |= self._has_contracted(0.5) & (behind > _HOPELESS_CLOUD * self.range)
        return lags & (self.best.score.violation == 0)

    def is_repelled(self, archive: Archive, context: Context) -> Array:
        """Whether it nears a known optimum. Until two clouds have found one, it may be a ripple."""
        members, flocks = archive.members, self.phase == FLOCKING
        is_brighter = rank.brighter(members.score, self.best.score)
        x = jnp.where(flocks, self.scout.cloud.centre, self.best.x)
        twin, gap = archive.nearest(x, context, is_brighter & ((archive.visits >= 2) | ~flocks))
        way = distance(members.x[twin], self.errand.x, context)
        surrounds = self._has_contracted(0.6) & (gap < 2 * self.scout.cloud.size * len(x) ** 0.5)
        return surrounds | ((self.phase == DESCENDING) & (gap < 0.03 * way) & (gap < jnp.inf))

    def _has_contracted(self, share: float) -> Array:
        radius = self.scout.cloud.size * len(self.errand.x) ** 0.5
        return (self.phase == FLOCKING) & (radius < share * self.errand.reach)

    def _near(self, context: Context) -> Context:
        """The box of a descent's next step."""
        now = self.descent.descent
        reach = jnp.minimum(
            self.errand.reach * _LONGER ** jnp.minimum(now.steps, 50).astype(now.x.dtype), _LONGEST
        )
        return context.replace(
            lower=jnp.maximum(context.lower, now.x - reach * context.width),
            upper=jnp.minimum(context.upper, now.x + reach * context.width),
        )
