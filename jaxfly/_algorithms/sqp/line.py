"""The search along a step, one try at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.sqp.state import LINE, SLOPES, Descent
from jaxfly.parts import Context

_MOST_TRIES = 12
_SUFFICIENT = 1e-4  # share of the promised gain
_SHORTEST, _LONGEST = 0.02, 10  # the next try, as a multiple of this one
# The way to the line's lowest point, as a share of that so far: with many variables, and with few.
_WORTH_A_TRY = 0.02, 0.25


class Verdict(NamedTuple):
    descent: Descent
    ended: Array
    curved: Array  # the first try failed outside the constraints, which may be curving away


def point(descent: Descent) -> Array:
    line = descent.line
    return descent.x + descent.step(line.length * (line.y + line.length * line.bend))


def merit(descent: Descent, terms: Array, context: Context) -> tuple[Array, Array]:
    """How the merit changes at the try, and whether that is enough."""
    before, after = (descent.breaches(t[1:], context.constraints) for t in (descent.terms, terms))
    change = terms[0] - descent.terms[0] + jnp.sum(descent.prices * (after - before))
    mends = (after.sum() < before.sum() / 2) & (change < descent.blur)
    return change, (change < _SUFFICIENT * (descent.line.promise * descent.line.length)) | mends


def judge(
    descent: Descent, x: Array, terms: Array, context: Context, *, refining: bool = True
) -> Verdict:
    """Move to the try if it is lower, and choose the next one from a parabola through it."""
    line, tries, blur = descent.line, descent.count + 1, descent.blur
    (change, accepted), promised = merit(descent, terms, context), line.promise * line.length
    travelled = line.travelled + jnp.where(accepted, line.length, 0)
    bottom = promised / (2 * (promised - change))
    step, spacing = descent.step(line.y), descent.spacing(context)

    # A try costs one evaluation and slopes cost d, so it pays to find the line's lowest point.
    further = line.length * (jnp.where(bottom > 0, jnp.minimum(bottom, _LONGEST), _LONGEST) - 1)
    if descent.is_dense:  # among many variables some wall is always near, so the line slides on
        walls = (jnp.where(step * further > 0, context.upper, context.lower) - x) / (step * further)
        further *= jnp.clip(jnp.where(jnp.abs(step) > 1e-4 * spacing, walls, 1).min(), 0, 1)
    refines = jnp.abs(further) > _WORTH_A_TRY[descent.is_dense] * travelled
    refines &= -promised > 10 * blur
    refines &= ~descent.is_pressed & refining

    shorter = line.length * jnp.where(bottom > 0, jnp.clip(bottom, _SHORTEST, 0.5), 0.25)
    resolved = descent.stencil.second_order | (jnp.abs(shorter * step) > spacing / 100).any()
    retries = (travelled == 0) & resolved & (-line.promise * shorter > blur)

    curved = (tries == 1) & ~accepted & (descent.fine(terms[1:], context.constraints) > 0)
    goes_on = curved | (jnp.where(accepted, refines, retries) & (tries < _MOST_TRIES))
    searched = descent.replace(
        stencil=descent.stencil.replace(x=jnp.where(accepted, x, descent.x)),
        terms=jnp.where(accepted, terms, descent.terms),
        phase=jnp.where(goes_on, LINE, jnp.int32(SLOPES)),
        count=jnp.where(goes_on, tries, 0),
        line=line.replace(
            promise=jnp.where(accepted, 2 * change / line.length - line.promise, line.promise),
            length=jnp.where(accepted, further, shorter),
            travelled=travelled,
        ),
    )
    return Verdict(searched, ~goes_on, curved)
