"""A descent that fills its batch, and so takes fewer rounds.

A line's tries are made all at once, in the last rows. The first rows take differences at the very
last, the likeliest to be kept. If it is kept, they have saved a round.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms.sqp import descent as one_by_one
from jaxfly._algorithms.sqp import line, step
from jaxfly._algorithms.sqp.state import LINE, SLOPES, START, Descent
from jaxfly._core.rank import Score
from jaxfly._core.tree import select, when
from jaxfly.parts import Context

_GOOD_ENOUGH = 0.2  # the likeliest try's gain, as a share of the best one's


def propose(descent: Descent, n: int, context: Context) -> tuple[Array, Array]:
    tries = jax.vmap(lambda length: line.point(_at(descent, length)))(_lengths(descent, n))
    tries = jnp.clip(tries, context.lower[None], context.upper[None])
    ahead = _moved_to(descent, jnp.where(descent.phase == SLOPES, descent.x, tries[-1]))
    first = jnp.where(descent.phase == SLOPES, descent.count, 0)
    nudged, exists = ahead.stencil.points(first, n, ahead.spacing(context), context)
    is_nudge = exists & ((descent.phase == SLOPES) | (jnp.arange(n) < _in_advance(descent, n)))
    is_try = (descent.phase == LINE) | ((descent.phase == START) & (jnp.arange(n) == n - 1))
    return select(is_nudge, nudged, tries), is_nudge | is_try


def learn(
    descent: Descent, x: Array, live: Array, score: Score, context: Context, steady: bool
) -> Descent:
    """If `steady`, an accelerator does the same work whatever the descent needs."""
    terms, phase, n = one_by_one.terms_of(score, context), descent.phase, len(x)
    in_advance, lengths = jnp.arange(n) < _in_advance(descent, n), _lengths(descent, n)
    changes, accepted = jax.vmap(lambda length, at: line.merit(_at(descent, length), at, context))(
        lengths, terms
    )
    is_try = live & ~in_advance
    changes = jnp.where(accepted & is_try, changes, jnp.inf)
    keeps_likeliest = (changes[-1] < jnp.inf) & (changes[-1] <= _GOOD_ENOUGH * changes.min())
    # Without a gain, the whole step shows how constraints curve, and the shortest what to try next.
    may_curve = (descent.count == 0) & descent.is_pressed
    chosen = jnp.where(may_curve, n - 1, jnp.argmin(jnp.where(is_try, lengths, jnp.inf)))
    chosen = jnp.where(changes.min() < jnp.inf, jnp.argmin(changes), chosen)
    chosen = jnp.where(keeps_likeliest, n - 1, chosen)
    searched, ended, curved = line.judge(
        _at(descent, lengths[chosen]), x[chosen], terms[chosen], context, refining=False
    )
    ended, curved = ended & (phase == LINE), curved & (phase == LINE)

    begun = one_by_one.begun(descent, terms[-1])
    landed = select(phase == LINE, searched, select(phase == START, begun, descent))
    has_nudges = (landed.phase == SLOPES) & ((phase != LINE) | (chosen == n - 1))
    nudges = live & ((phase == SLOPES) | in_advance)
    descent = select(has_nudges, one_by_one.measure(landed, x, nudges, terms, context), landed)
    measured = has_nudges & (descent.count >= descent.stencil.count) & ~descent.is_over

    plans = (measured | curved) & live.any()

    def planned(now: Descent) -> Descent:
        return step.plan(now, curved, terms[-1], context, plans, steady)

    descent = select(plans, planned(descent), descent) if steady else when(plans, planned, descent)
    return one_by_one.review(descent, measured & ~descent.is_over, ended & ~measured, context)


def _in_advance(descent: Descent, n: int) -> Array:
    """How many differences to take: as few as save a round."""
    wanted = (descent.stencil.count - 1) % n + 1
    return jnp.where(wanted < n, wanted, 0)


def _lengths(descent: Descent, n: int) -> Array:
    """From the last row up: the planned length, and then shorter and longer ones in turn."""
    place = np.arange(n)[::-1]
    in_turn = np.where(place % 2, -1.3, 0.8) * ((place + 1) // 2)
    finer = jnp.minimum(5 / (n - _in_advance(descent, n)), 1)
    # Once those have failed, all are shorter.
    logs = jnp.where(descent.count > 0, -1.5 * place, in_turn) * finer
    return descent.line.length * jnp.exp(logs).astype(descent.x.dtype)


def _at(descent: Descent, length: Array) -> Descent:
    return descent.replace(line=descent.line.replace(length=length))


def _moved_to(descent: Descent, x: Array) -> Descent:
    return descent.replace(stencil=descent.stencil.replace(x=x))
