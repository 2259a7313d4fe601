"""`hybrid`'s descents: the opening one, restarts while they pay, and one to finish each stage."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.memory import (
    COLONY,
    DESCENT,
    PROBE,
    Errand,
    Memory,
    is_global,
    is_outclassed,
    spread,
)
from jaxfly._algorithms.sqp import descent
from jaxfly._algorithms.sqp.descent import FIRST_STEP
from jaxfly._algorithms.sqp.state import CONVERGED, LINE, STUCK
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, when
from jaxfly.parts import Context, Proposal

# Without and with constraints, which hinder the other stages far more than they do a descent.
_FIRST_CREDIT = 20, 150  # evaluations per variable
_EARNINGS = 0.04, 0.1  # per evaluation of the other stages

_BONUS = 10  # evaluations per variable, for a new best
_FORFEIT = 0.15  # share of the credit, for finding the best again
_HOPELESS = 1000  # promised gains, behind the best
_MOST_STEPS = 12  # per variable, counting five more
_FINEST_UNIT = 1e-3  # in widths


def _first_credit(n: int, context: Context) -> Array:
    most = _FIRST_CREDIT[context.constraints.count > 0] * len(context.lower)
    return jnp.minimum(most, context.horizon * n / 4)


def _closeness(value: Array) -> Array:
    """Values that differ by less are those of one optimum."""
    return jnp.sqrt(jnp.finfo(value.dtype).eps) * jnp.abs(value)


def first(swarm: Swarm, context: Context) -> Errand:
    credit, best = _first_credit(len(swarm.x), context), swarm.brightest.score
    return Errand(descent.opening(swarm, context), jnp.int32(PROBE), credit, best.value)


def learn(
    errand: Errand, descends: Array, proposal: Proposal, score: Score, context: Context
) -> Errand:
    """After any stage's batch."""
    descended = when(
        descends,
        lambda now: descent.learn(now, proposal.x, proposal.live, score, context),
        errand.descent,
    )
    used = proposal.live.sum().astype(errand.credit.dtype)
    earned = jnp.where(descends, -used, _EARNINGS[context.constraints.count > 0] * used)
    return errand.replace(descent=descended, credit=errand.credit + earned)


def has_polished(errand: Errand, best: Score) -> Array:
    value = errand.descent.terms[0]
    return (errand.descent.phase == CONVERGED) & (value <= best.value + _closeness(value))


def has_crawled(errand: Errand) -> Array:
    """Whether the descent is still gaining after far more steps than a smooth basin takes."""
    return errand.descent.steps > _MOST_STEPS * (len(errand.descent.x) + 5)


def is_over(errand: Errand, best: Score) -> Array:
    now = errand.descent
    judged = (now.phase == LINE) & (now.count == 0) & (now.steps > 2) & (best.violation == 0)
    outclassed = judged & (now.terms[0] - best.value > _HOPELESS * -now.line.promise)
    return now.is_over | outclassed | has_crawled(errand)


def following(
    errand: Errand, memory: Memory, then: Array, champion: Array, anywhere: Array, context: Context
) -> tuple[Errand, Array]:
    """The descent to make before the stage `then`, and whether to make one."""
    (n, d), ended, best = memory.swarm.x.shape, memory.stage, memory.best.score
    last, constrained = errand.descent, context.constraints.count > 0
    restarted, close = (ended == DESCENT) & (then != PROBE), _closeness(best.value)
    gained = restarted & (best.value < errand.to_beat - close)
    again = restarted & (jnp.abs(last.terms[0] - errand.to_beat) <= close)
    # A stage that could not beat a descent owes the descents what it has spent.
    in_vain = is_global(ended) & (memory.best_spread == 0)
    credit = errand.credit + jnp.where(gained, _BONUS * d, 0)
    credit -= jnp.where(again, _FORFEIT * jnp.maximum(credit, _first_credit(n, context)), 0)
    credit += jnp.where(in_vain, memory.age * n, 0).astype(credit.dtype)
    smooth = (last.phase != STUCK) | constrained
    restarts = (credit > 0) & smooth & (then != PROBE) & (ended != COLONY)

    extent = spread(memory.swarm, context)
    finishes = is_global(ended) & ((~is_outclassed(memory) & (extent > 1e-9)) | constrained)
    unit = jnp.where(finishes, jnp.clip(extent, _FINEST_UNIT, FIRST_STEP), FIRST_STEP)
    fresh = descent.start(jnp.where(finishes, champion, anywhere), unit * context.width, context)
    goes = (finishes | restarts) & context.continuous.any() & (memory.average.noise == 0)
    return Errand(select(goes, fresh, last), then, credit, best.value), goes
