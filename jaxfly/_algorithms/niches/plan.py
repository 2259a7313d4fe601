"""What becomes of a search that has ended: it is dropped, polished, judged or sent on."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Scene
from jaxfly._algorithms.niches.archive import tie
from jaxfly._algorithms.niches.errands import next_errand
from jaxfly._algorithms.niches.judge import FREE, Judge, Verdict
from jaxfly._algorithms.niches.lane import DESCENDING, FLOCKING, IDLE, POLISHING, WAITING, Errand
from jaxfly._algorithms.niches.memory import Memory
from jaxfly._algorithms.sqp.state import CONVERGED, Descent
from jaxfly._core import rank
from jaxfly._core.tree import dot, select, take, when
from jaxfly.parts import Context, random

_MOST_TRIES, _MOST_WHOLE_STEPS = 4, 1000  # of one search; a discrete variable moves one at a time
_PLAN_EVERY = 8  # rounds


def move_on_if_due(
    key: Array, memory: Memory, verdict: Verdict, within: Array, scene: Scene, context: Context
) -> Memory:
    """Planning costs as much as the rest of a round, and clouds seldom need it."""
    relief, (start_key, judge_key) = memory.fireflies.relief, random.split(key)
    ended = jax.vmap(lambda lane: lane.has_ended(relief, within, scene, context))(memory.lanes)
    is_due = verdict.is_given | ended.any() | (memory.lanes.phase == DESCENDING).any()

    def move_on(memory: Memory) -> Memory:
        memory, polishes = _stopped(memory, ended, within, context)
        memory, retries, again = _heard(memory, verdict, within, context)
        is_busy, left = (memory.lanes.phase != IDLE) | retries, scene.left * len(scene.latest.x)
        memory, errand, starts = next_errand(start_key, memory, ~is_busy.all(), left)
        is_fresh = starts & (jnp.arange(len(is_busy)) == jnp.argmin(is_busy))
        lanes = select(is_fresh, memory.lanes.with_no_past(errand), memory.lanes)
        errands = select(is_fresh, take(errand, None), again)
        sent = jax.vmap(lambda lane, own: lane.sent_on(own, context))(lanes, errands)
        memory = memory.replace(lanes=select(is_fresh | retries | polishes, sent, lanes))
        return memory.replace(judge=_next_hearing(judge_key, memory, context))

    return when(is_due | (context.t % _PLAN_EVERY == 0), move_on, memory)


def _stopped(memory: Memory, ended: Array, within: Array, context: Context) -> tuple[Memory, Array]:
    """Also which clouds a descent is to polish, since only that settles on a constraint."""
    lanes, archive, relief = memory.lanes, memory.archive, memory.fireflies.relief
    goal, reached = archive.lowest + within + tie(archive.lowest, relief), lanes.best.score
    is_repelled, is_hopeless = jax.vmap(
        lambda lane: (lane.is_repelled(archive, context), lane.is_hopeless(goal))
    )(lanes)
    # A descent that is stuck on a kink may lie just short of the goal.
    leeway = jnp.where(jax.vmap(lambda lane: lane.is_stuck(relief))(lanes), 1e-3 * relief, 0)
    falls_short = (reached.violation > 0) | (reached.value > goal + leeway)
    # Nothing but a descent's convergence vouches for a point on a constraint.
    last = lanes.descent.descent
    falls_short |= lanes.is_checked & last.prices.any(axis=1) & (last.phase != CONVERGED)
    polishes = ended & (lanes.phase == FLOCKING) & (context.constraints.count > 0)
    in_vain = ~polishes & ((ended & falls_short) | is_hopeless)
    phase = jnp.where(ended, WAITING, lanes.phase)
    phase = jnp.where(in_vain | (is_repelled & ~ended), IDLE, phase).astype(jnp.int32)
    has_descended = (lanes.phase == DESCENDING) & (phase != DESCENDING) & ~lanes.is_scouting
    account = memory.account.after(has_descended, in_vain)
    return memory.replace(lanes=lanes.replace(phase=phase), account=account), polishes


def _heard(
    memory: Memory, verdict: Verdict, within: Array, context: Context
) -> tuple[Memory, Array, Errand]:
    """Also which lane the judge sends on, and each lane's errand if it is to go on."""
    lanes, is_mixed = memory.lanes, context.discrete is not None
    is_heard = verdict.is_given & (jnp.arange(len(lanes.phase)) == memory.judge.lane)
    goes_on, is_wanted = (
        is_heard & verdict.goes_on,
        lanes.best.score.value <= memory.archive.lowest + within,
    )
    checks = is_heard & verdict.needs_check
    is_stuck = jax.vmap(lambda lane: lane.is_stuck(memory.fireflies.relief))(lanes)
    flocks = (checks & is_stuck) | (goes_on & (lanes.tries == 2) & (not is_mixed))
    retries = (checks | goes_on) & (lanes.tries < (_MOST_WHOLE_STEPS if is_mixed else _MOST_TRIES))
    moves = goes_on | (checks & ~is_stuck)
    reach = jnp.maximum(jnp.where(moves, 2 * verdict.reach, 0), POLISHING)
    x = select(moves, verdict.lower[None], lanes.best.x)
    x = select(checks & ~is_stuck, jax.vmap(_along_constraints)(lanes.descent.descent, x), x)
    again = Errand(jax.vmap(context.space.clip)(x), reach, flocks.astype(jnp.int32))
    has_found = is_heard & verdict.is_new & is_wanted
    account = memory.account.rewarded(has_found, lanes.is_scouting, len(context.lower))
    lanes = lanes.replace(
        phase=jnp.where(is_heard, IDLE, lanes.phase), is_checked=lanes.is_checked | checks
    )
    return memory.replace(lanes=lanes, account=account), retries, again


def _along_constraints(descent: Descent, aside: Array) -> Array:
    """As far from the descent's end, but along its constraints. Straight off, it would return."""
    step, normal = (
        (aside - descent.x) * descent.per_unit,
        dot(descent.multipliers, descent.slopes[1:]),
    )
    along = step - normal * dot(normal, step) / dot(normal, normal)
    along *= jnp.linalg.norm(step) / jnp.linalg.norm(along)
    return jnp.where(jnp.isfinite(along).all(), descent.x + descent.stencil.unit * along, aside)


def _next_hearing(key: Array, memory: Memory, context: Context) -> Judge:
    is_waiting = memory.lanes.phase == WAITING
    index = rank.brightest(memory.lanes.best.score, is_waiting)
    lane = take(memory.lanes, index)
    case = (lane.best, lane.is_doubtful(memory.fireflies.relief), lane.is_scouting)
    hearing = Judge.hearing(key, index, *case, memory.archive, context)
    return select((memory.judge.phase == FREE) & is_waiting.any(), hearing, memory.judge)
