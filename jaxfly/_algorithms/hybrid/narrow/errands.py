"""The narrow schedule's descents: an opening one, restarts that pay, and one after each stage."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import closeness, spread
from jaxfly._algorithms.hybrid.kinds.descent import Frugal
from jaxfly._algorithms.hybrid.narrow.memory import (
    COLONY,
    DESCENT,
    PROBE,
    Errand,
    Memory,
    is_global,
    is_outclassed,
)
from jaxfly._algorithms.sqp.descent import FIRST_STEP
from jaxfly._algorithms.sqp.state import CONVERGED, STUCK
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select
from jaxfly.parts import Context

# Without and with constraints, which hinder the other stages far more than they do a descent.
_FIRST_CREDIT = 20, 150  # evaluations per variable
_EARNINGS = 0.04, 0.1  # per evaluation of the other stages

_BONUS = 10  # evaluations per variable, for a new best
_FORFEIT = 0.15  # share of the credit, for finding the best again
_FINEST_UNIT = 1e-3  # in widths


def _first_credit(n: int, context: Context) -> Array:
    most = _FIRST_CREDIT[context.constraints.count > 0] * len(context.lower)
    return jnp.minimum(most, context.horizon * n / 4)


def first(swarm: Swarm, context: Context) -> Errand:
    credit, best = _first_credit(len(swarm.x), context), swarm.brightest.score
    return Errand(jnp.int32(PROBE), credit, best.value)


def charged(errand: Errand, descends: Array, live: Array, fills: bool, context: Context) -> Errand:
    """After any stage's batch. Rows that only fill a descent's batch are not its debt."""
    used = live.sum().astype(errand.credit.dtype)
    needed = jnp.minimum(used, len(context.lower) / 2 + 1) if fills else used
    earned = jnp.where(descends, -needed, _EARNINGS[context.constraints.count > 0] * used)
    return errand.replace(credit=errand.credit + earned)


def has_polished(last: Frugal, best: Score) -> Array:
    return (last.descent.phase == CONVERGED) & (last.record <= best.value + closeness(last.record))


def following(
    errand: Errand, memory: Memory, then: Array, champion: Array, anywhere: Array, context: Context
) -> tuple[Errand, Frugal, Array]:
    """The descent to make before the stage `then`, and whether to make one."""
    (n, d), ended, best = memory.swarm.x.shape, memory.stage, memory.best.score
    last, constrained = memory.searches["descent"], context.constraints.count > 0
    restarted, close = (ended == DESCENT) & (then != PROBE), closeness(best.value)
    gained = restarted & (best.value < errand.to_beat - close)
    again = restarted & (jnp.abs(last.record - errand.to_beat) <= close)
    # A stage that could not beat a descent owes the descents what it has spent.
    in_vain = is_global(ended) & (memory.best_spread == 0)
    credit = errand.credit + jnp.where(gained, _BONUS * d, 0)
    credit -= jnp.where(again, _FORFEIT * jnp.maximum(credit, _first_credit(n, context)), 0)
    credit += jnp.where(in_vain, memory.age * n, 0).astype(credit.dtype)
    smooth = (last.descent.phase != STUCK) | constrained
    restarts = (credit > 0) & smooth & (then != PROBE) & (ended != COLONY)

    extent = spread(memory.swarm, context)
    finishes = is_global(ended) & ((~is_outclassed(memory) & (extent > 1e-9)) | constrained)
    reach = jnp.where(finishes, jnp.clip(extent, _FINEST_UNIT, FIRST_STEP), FIRST_STEP)
    fresh = last.start(jnp.where(finishes, champion, anywhere), context.width, reach, context)
    goes = (finishes | restarts) & context.continuous.any() & (memory.average.noise == 0)
    return Errand(then, credit, best.value), select(goes, fresh, last), goes
