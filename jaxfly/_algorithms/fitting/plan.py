"""What follows a descent's end, when a cloud takes over, and when the fit is done."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import around
from jaxfly._algorithms.fitting.memory import Lane, Memory, Tally
from jaxfly._algorithms.hybrid.kinds.cloud import Scout, upright
from jaxfly._algorithms.hybrid.kinds.gauss_newton import CONVERGED, GOING, GaussNewton
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, take, when
from jaxfly.parts import Context, random

_SAMPLES = 12  # before a descent, and more once starts disagree
_OPENING = 40  # the most steps that the descent from x0 makes alone
_AGREEMENTS = 3
_NEAR, _TIE = 0.01, 1e-4  # in lengths, and as a share of the value
_HOPELESS = 30  # promised gains, behind the record
_LAGGING, _CRAWLING = 10, 100  # steps per row, for a descent behind the record and for any
_RUGGED, _CLOUD_COSTS = 8, 100  # other ends; evaluations per variable
_IN_VAIN = 250  # rounds without one finite value


def sampling_rounds(dim: int, others: Array | int) -> Array:
    return jnp.int32(math.ceil(_SAMPLES / (dim + 1)) * (1 + jnp.minimum(others, 20) // 4))


def nowhere(like: Swarm) -> Swarm:
    return like.replace(score=jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), like.score))


def moved_on(key: Array, memory: Memory, context: Context) -> Memory:
    lanes, d = memory.lanes, len(context.lower)
    descends = (lanes.wait == 0) & ~memory.is_scouting
    ended = descends & jax.vmap(lambda lane: _has_ended(lane, memory.tally))(lanes)
    tally = _tallied(memory.tally, lanes, ended)
    is_busy = (lanes.wait == 0) & ~ended
    has_sampled = (lanes.wait == 1) & ~memory.is_scouting & ~memory.is_opening

    # The best point of all is to end a descent, though a cloud or a single move has found it.
    is_ahead = rank.brighter(memory.best.score, tally.record.score)
    is_tended = is_busy & ~rank.brighter(take(memory.best.score, None), lanes.lowest.score)
    follows = (is_ahead & ~is_tended.any()) & has_sampled & (jnp.cumsum(has_sampled) == 1)
    starts = has_sampled & (follows | (lanes.lowest.score.violation < jnp.inf))
    x = select(follows, memory.best.x[None], lanes.lowest.x)
    fresh = jax.vmap(lambda x: GaussNewton.start(x, memory.gauge.unit, context))(x)
    wait = lanes.wait - ((lanes.wait > 1) & ~memory.is_scouting & ~memory.is_opening)
    lanes = Lane(
        descent=select(starts, fresh, lanes.descent),
        wait=jnp.where(starts, 0, jnp.where(ended, sampling_rounds(d, tally.others), wait)),
        lowest=select(starts | ended, nowhere(lanes.lowest), lanes.lowest),
        is_fresh=jnp.where(starts, (x == lanes.lowest.x).all(axis=1), lanes.is_fresh),
    )

    is_confirmed = tally.agreed >= _AGREEMENTS + jnp.sqrt(tally.others)
    is_exact = tally.record.score.value <= memory.gauge.sees_all * (4 * memory.gauge.noise) ** 2
    is_done = (
        ~is_ahead & (tally.record.score.violation == 0) & (is_exact | is_confirmed & tally.is_sure)
    )
    memory = memory.replace(
        lanes=lanes,
        tally=tally,
        is_opening=memory.is_opening & ~ended.any() & (context.t < _OPENING),
        is_done=is_done | ((memory.best.score.violation == jnp.inf) & (context.t > _IN_VAIN)),
    )
    return _with_cloud_if_due(key, memory, is_ahead, context)


def _has_ended(lane: Lane, tally: Tally) -> Array:
    """Or it has reached the record, cannot reach it, or crawls."""
    now, record, rows = lane.descent, tally.record.score, len(lane.lowest.x) + 1
    lags = ~rank.brighter(lane.lowest.score, record) & (record.violation == 0)
    is_judged = (now.steps > 3) & (now.promise > 0) & (now.radius > 1e-2)
    is_hopeless = is_judged & (now.at.value - record.value > _HOPELESS * rows * now.promise)
    gives_up = (tally.is_sure & _is_near(lane, tally.record)) | is_hopeless
    gives_up |= now.steps > _LAGGING * rows
    return (now.phase != GOING) | (lags & gives_up) | (now.steps > _CRAWLING * rows)


def _is_near(lane: Lane, record: Swarm) -> Array:
    at = lane.descent.at
    return (jnp.abs(at.x - record.x) <= _NEAR * at.gauge.lengths).all()


def _tallied(tally: Tally, lanes: Lane, ended: Array) -> Tally:
    index = rank.brightest(lanes.lowest.score, ended)
    winner, old = take(lanes, index), tally.record
    wins = ended.any() & rank.brighter(winner.lowest.score, old.score)
    record = select(wins, winner.lowest, old)

    def likeness(lane: Lane, other: Swarm) -> Array:
        """Equal values count for less where a parameter does nothing, as on a plateau."""
        at, own = lane.descent.at, lane.lowest.score
        tie = _TIE * other.score.value + 100 * at.gauge.blur
        is_tied = (jnp.abs(own.value - other.score.value) <= tie) & (other.score.violation == 0)
        tied = jnp.where(is_tied & (own.violation == 0), jnp.where(at.gauge.sees_all, 1.0, 0.25), 0)
        return jnp.where(_is_near(lane, other), 1, tied).astype(tally.agreed.dtype)

    is_new = wins & ((likeness(winner, old) == 0) | (old.score.violation > 0))
    counts = ended & lanes.is_fresh & ~(is_new & (jnp.arange(len(ended)) == index))
    shares = jax.vmap(lambda lane: likeness(lane, record))(lanes)
    overruled = jnp.where(is_new & (old.score.violation < jnp.inf), tally.agreed + 1, 0)
    has_converged = winner.descent.phase == CONVERGED
    return Tally(
        record=record,
        is_sure=jnp.where(is_new, has_converged, tally.is_sure | (wins & has_converged)),
        agreed=jnp.where(is_new, 0, tally.agreed) + jnp.sum(shares, where=counts),
        others=tally.others + overruled + jnp.sum(counts & (shares == 0), dtype=shares.dtype),
    )


def _with_cloud_if_due(key: Array, memory: Memory, is_ahead: Array, context: Context) -> Memory:
    """A small one goes on where the best descent got stuck, and wide ones search rugged ground."""
    (n, d), scene, tally, scout = (
        memory.swarm.x.shape,
        memory.scene(context),
        memory.tally,
        memory.scout,
    )
    ends = memory.is_scouting & (scout.is_over(scene, context) | _has_settled(memory))
    is_idle = ~memory.is_scouting & ~memory.is_opening & (scene.left * n > _CLOUD_COSTS * d)
    is_due = is_idle & (tally.record.score.violation < jnp.inf) & (memory.credit >= 0)
    checks = is_due & ~tally.is_sure & ~is_ahead
    explores = is_due & (tally.others >= _RUGGED) & (memory.credit * n > 3 * _CLOUD_COSTS * d)

    def started(scout: Scout) -> Scout:
        shares = random.uniform(key, (2,)).astype(context.lower.dtype)
        near = 0.05 * memory.gauge.lengths
        far = jnp.where(context.space.is_bent, 3, context.width) * 0.3 * 10 ** -shares[0]
        reach = jnp.where(checks & context.continuous, near, far) / context.width
        reach = jnp.where(context.width > 0, reach, 0)
        points = scout.quota(jnp.where(checks, 0, shares[1] * scene.left), n)
        size = reach.max()
        cloud = around(memory.best.x, size, upright(reach / size), points, memory.best.score)
        return Scout.start(cloud, (10 + 30 * d / points).astype(size.dtype), scout.samples)

    return memory.replace(
        scout=when(checks | explores, started, scout),
        is_scouting=(memory.is_scouting & ~ends) | checks | explores,
        credit=memory.credit + jnp.where(memory.is_scouting, -1, 1).astype(jnp.int32),
        tally=tally.replace(is_sure=tally.is_sure | checks),
        is_done=memory.is_done & ~(memory.is_scouting & ~ends),
    )


def _has_settled(memory: Memory) -> Array:
    """Whether the cloud's values no longer differ, or lie hopelessly far behind the best."""
    score: Score = memory.swarm.score
    spread, behind = jnp.ptp(score.value), score.value.min() - memory.best.score.value
    is_level = (score.violation == 0).all() & (spread <= 10 * memory.gauge.eps * score.value.min())
    return is_level | ((score.violation == 0).all() & (behind > _HOPELESS * spread))
