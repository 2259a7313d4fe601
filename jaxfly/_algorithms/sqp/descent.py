"""One local descent: measure the slopes, plan a step, search along it, and repeat."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp import limited, line, step
from jaxfly._algorithms.sqp.differences import Stencil
from jaxfly._algorithms.sqp.state import CONVERGED, LINE, SLOPES, START, STUCK, Descent, Line
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import dot, select, when
from jaxfly.parts import Context

FIRST_STEP = 0.1  # in widths
_CURL = 10  # what a second difference should measure, in roundings


def start(x: Array, unit: Array, context: Context, dense: bool = True) -> Descent:
    """A descent from `x`, not yet evaluated, whose first step is about `unit` long."""
    unit, m = jnp.where(context.continuous, unit, 0), context.constraints.count
    still, unpriced = jnp.zeros_like(x), jnp.zeros(m, x.dtype)
    zero, nothing = jnp.int32(0), jnp.zeros((), x.dtype)
    return Descent(
        stencil=Stencil(x, unit, second_order=jnp.bool_(False), fineness=nothing + 0.1),
        terms=jnp.zeros(1 + m, x.dtype),
        slopes=jnp.zeros((1 + m, len(x)), x.dtype),
        curl=nothing,
        root=jnp.zeros((len(x), len(x)), x.dtype) if dense else limited.no_pairs(x),
        phase=jnp.int32(START),
        count=zero,
        steps=zero,
        line=Line(still, still, nothing, nothing, nothing),
        gradient=still,
        multipliers=unpriced,
        prices=unpriced,
        margins=unpriced,
    )


def origin(swarm: Swarm, context: Context) -> tuple[Array, Array]:
    """The best row of `x0` and a step at its scale; or else the swarm's best, at the box's."""
    given = (jnp.arange(len(swarm.x)) < context.starts) & (swarm.score.violation < jnp.inf)
    index = rank.brightest(swarm.score, given | ~given.any())
    x, unit = swarm.x[index], FIRST_STEP * context.width
    is_bent = context.space is not None and context.space.is_bent
    own = jnp.minimum(unit, jnp.where((x == 0) | is_bent, 1, 4 * jnp.abs(x)))
    return index, jnp.where(given.any(), own, unit)


def opening(swarm: Swarm, context: Context) -> Descent:
    index, unit = origin(swarm, context)
    return begun(start(swarm.x[index], unit, context), terms_of(swarm.score, context)[index])


def propose(descent: Descent, n: int, context: Context) -> tuple[Array, Array]:
    """The next `n` points, and which of them count."""
    nudged = descent.stencil.points(descent.count, n, descent.spacing(context), context)
    return select(descent.phase == SLOPES, nudged, (line.point(descent)[None], jnp.arange(n) == 0))


def learn(descent: Descent, x: Array, live: Array, score: Score, context: Context) -> Descent:
    """The descent after seeing the points that it proposed."""
    terms, phase = terms_of(score, context), descent.phase
    measuring = measure(descent, x, live, terms, context)
    measured = (phase == SLOPES) & (measuring.count >= descent.stencil.count)
    searched, ended, curved = line.judge(descent, x[0], terms[0], context)
    ended, curved = ended & (phase == LINE), curved & (phase == LINE)

    descent = select(phase == SLOPES, measuring, searched)
    descent = select(
        phase == START, begun(measuring.replace(count=jnp.int32(0)), terms[0]), descent
    )
    plans = ((measured & ~descent.is_over) | curved) & live.any()
    descent = when(plans, lambda now: step.plan(now, curved, terms[0], context, plans), descent)
    return review(descent, measured & ~descent.is_over, ended, context)


def terms_of(score: Score, context: Context) -> Array:
    """A row for each point, of NaN if it failed or broke constraints that cannot be seen."""
    value = score.value[:, None].astype(context.lower.dtype)
    terms = jnp.concatenate([value, context.constraints.values], axis=1)
    usable = has_value(score, context) & jnp.isfinite(terms).all(axis=1)
    return jnp.where(usable[:, None], terms, jnp.nan)


def has_value(score: Score, context: Context) -> Array:
    return score.violation < jnp.inf if context.constraints.count else score.violation == 0


def begun(descent: Descent, terms: Array) -> Descent:
    possible = ~jnp.isnan(terms[0]) & (descent.stencil.count > 0)
    phase = jnp.where(possible, SLOPES, jnp.int32(STUCK))
    return descent.replace(terms=_without_nan(terms), phase=phase)


def _without_nan(values: Array) -> Array:
    """The phase records the failure, and a NaN in a state would trip `jax.debug_nans`."""
    return jnp.where(jnp.isnan(values), 0, values)


def measure(descent: Descent, x: Array, live: Array, terms: Array, context: Context) -> Descent:
    changes = jnp.where(live[:, None], terms - descent.terms[None], 0)
    slopes, curls = descent.stencil.read(
        descent.count, x, _without_nan(changes), descent.spacing(context), context
    )
    curl = curls[0] + dot(descent.multipliers, curls[1:])
    return descent.replace(
        slopes=slopes + jnp.where(descent.count > 0, descent.slopes, 0),
        curl=curl + jnp.where(descent.count > 0, descent.curl, 0),
        phase=jnp.where(jnp.isnan(changes).any(), STUCK, descent.phase),
        count=descent.count + live.sum(dtype=jnp.int32),
    )


def review(descent: Descent, planned: Array, searched: Array, context: Context) -> Descent:
    """When there is no step to take, try sharper differences, and failing those end."""
    stencil, promise, blur = descent.stencil, descent.line.promise, descent.blur
    eps, feasible = descent.eps, descent.is_feasible(context.constraints)
    smallest = jnp.where(
        stencil.second_order, 2 * eps * stencil.scale(context), descent.spacing(context)
    )
    smallest = jnp.where(feasible, smallest, eps * jnp.abs(descent.x))
    negligible = (jnp.abs(descent.step(descent.line.y)) <= smallest).all()
    spent = planned & (negligible | (feasible & (-promise <= blur)))
    lost = spent | (searched & (descent.line.travelled == 0))
    converged = feasible & descent.slopes[0].any() & (spent | (-promise < 1e3 * blur))

    # Second differences far above rounding show that the points may be closer together.
    closer = jnp.sqrt(_CURL * len(descent.x) * blur / jnp.abs(descent.curl))
    fineness = jnp.clip(stencil.fineness * jnp.where(closer < 10, closer, 10), eps ** (1 / 3), 1)
    ends = stencil.second_order & (converged | (fineness > stencil.fineness / 5))
    phase = jnp.where(ends, jnp.where(converged, CONVERGED, STUCK), SLOPES).astype(jnp.int32)
    retunes = stencil.second_order & (spent | searched)
    return descent.replace(
        stencil=stencil.replace(
            second_order=stencil.second_order | lost,
            fineness=jnp.where(retunes, fineness, stencil.fineness),
        ),
        phase=jnp.where(lost, phase, descent.phase),
        count=jnp.where(lost, 0, descent.count),
        # Multipliers from outside the constraints may have spoilt the model.
        steps=jnp.where(lost & ~feasible, 0, descent.steps),
    )
