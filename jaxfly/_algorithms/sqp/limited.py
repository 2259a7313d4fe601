"""The model of a descent with many variables: its last steps, and how the gradient turned on each.

As in L-BFGS-B (Byrd et al. 1995), a step down the gradient tells which variables rest on a wall,
the others take the quasi-Newton step, and the end is projected back. Lengths are in units.
"""

import functools

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfly._algorithms.sqp.projection import Region
from jaxfly._algorithms.sqp.state import Descent, length_of
from jaxfly._core.tree import Node, dot, product, select
from jaxfly.parts import Context

_NUMBERS_HELD, _FEWEST_PAIRS, _MOST_PAIRS = 2**16, 10, 200
_FIRST_STEP = 0.1  # per variable
_LEAST_CURVATURE = 0.2  # share of the diagonal's that a step along a constraint is taken to show
_STRETCH_IF_CONCAVE, _LEAST_FLATTER = 4, 5
_USEFUL = 0.05  # share of the gradient step's promise that the other must reach


class Pairs(Node):
    """Oldest first, and scaled so that each step times its turn is 1. Unused rows are 0."""

    steps: Array
    turns: Array
    diagonal: Array  # the inverse Hessian that they correct, as the last step measured it
    flatter: (
        Array  # BFGS soon mends a model that is too flat, so the diagonal counts this many times
    )
    caution: Array  # and a step is then this share of the model's
    origin: Array  # where the last step began


def capacity(dim: int) -> int:
    """Slopes cost `dim` evaluations, beside which a long memory costs little."""
    return min(max(_NUMBERS_HELD // dim, _FEWEST_PAIRS), _MOST_PAIRS)


def no_pairs(x: Array) -> Pairs:
    none = jnp.zeros((capacity(len(x)), len(x)), x.dtype)
    one = jnp.ones((), x.dtype)
    return Pairs(none, none, jnp.ones_like(x), one, one, x)


def learnt(descent: Descent, context: Context) -> Pairs:
    old, d = descent.root, len(descent.x)
    step = (descent.x - old.origin) * descent.per_unit
    turn = jnp.where(step != 0, descent.lagrangian_gradient - descent.gradient, 0)
    expected, curvature = dot(step, step / old.diagonal), dot(step, turn)
    lacking = jnp.where(
        descent.is_pressed & (curvature <= 0), _LEAST_CURVATURE - curvature / expected, 0
    )
    turn += lacking * step / old.diagonal
    step, turn = (part / jnp.sqrt(dot(step, turn)) for part in (step, turn))

    diagonal = _next_diagonal(old.diagonal, step, turn)
    steps, turns = (
        jnp.concatenate([rows[1:], new[None]])
        for rows, new in ((old.steps, step), (old.turns, turn))
    )
    is_convex = (jnp.isfinite(diagonal) & (diagonal > 0)).all()
    flatter = jnp.maximum(dot(step, step / diagonal), _LEAST_FLATTER)
    caution = jnp.clip(old.caution * jnp.sqrt(descent.line.travelled), 1 / flatter, 1)
    stretched = old.replace(diagonal=old.diagonal * jnp.where(step.any(), _STRETCH_IF_CONCAVE, 1))
    pairs = select(
        is_convex, Pairs(steps, turns, diagonal, flatter, caution, old.origin), stretched
    )

    steepness = length_of(descent.slopes[0])
    first = _FIRST_STEP * d**0.5 / jnp.where(steepness > 0, steepness, 1)
    fresh = no_pairs(descent.x).replace(diagonal=jnp.full_like(descent.x, first))
    return select(descent.steps == 0, fresh, pairs.replace(origin=descent.x))


def _next_diagonal(diagonal: Array, step: Array, turn: Array) -> Array:
    """That of BFGS's update, after scaling it to this step (Gilbert & Lemarechal 1989)."""
    curvatures = dot(turn * diagonal, turn) / diagonal
    pull = curvatures * step
    return 1 / (curvatures + turn**2 - pull * (pull / dot(pull, step)))


def whitened(descent: Descent) -> Array:
    return descent.slopes


def solve(
    descent: Descent, slopes: Array, values: Array, context: Context, wanted: Array, steady: bool
) -> tuple[Array, Array, Array]:
    """The step, the constraints' multipliers, and whether some could not be met."""
    pairs, (below, above) = descent.root, descent.room(context)
    region = Region(-below, above, slopes[1:], *descent.slack(values, context), wanted, steady)
    plain = region.nearest(-pairs.diagonal * slopes[0], pairs.diagonal, descent.multipliers)
    is_free = (plain.step > -below) & (plain.step < above)

    to_walls = jnp.where(is_free, 0, plain.step)
    towards = pairs.caution * _times_inverse_hessian(pairs, is_free, slopes)
    multipliers = region.multipliers(to_walls - towards[0], towards[1:])
    aim = to_walls - towards[0] - dot(multipliers, towards[1:])
    curved = region.nearest(aim, pairs.diagonal, 0 * multipliers)
    curved = curved._replace(multipliers=multipliers)

    def promise(step: Array, multipliers: Array) -> Array:
        before, after = (
            descent.breaches(v, context.constraints)
            for v in (values, values + dot(slopes[1:], step))
        )
        return dot(slopes[0], step) + 1.5 * dot(jnp.abs(multipliers), after - before)

    is_useful = promise(*curved[:2]) < _USEFUL * promise(*plain[:2])
    return select(is_useful & ~plain.contradictory, curved, plain)


def _times_inverse_hessian(pairs: Pairs, is_free: Array, rows: Array) -> Array:
    """Of the free variables. It is Nocedal's two loops, each as one triangular system."""
    steps, turns, rows = (
        jnp.where(is_free[None], part, 0) for part in (pairs.steps, pairs.turns, rows)
    )
    overlaps = product(steps, turns.T)
    holds = jnp.diag(overlaps) > 0.1  # a step that ran mostly along held variables says nothing
    steps, turns = (jnp.where(holds[:, None], part, 0) for part in (steps, turns))
    overlaps = jnp.where(
        holds[:, None] & holds[None], overlaps, jnp.eye(len(holds), dtype=rows.dtype)
    )
    solved = functools.partial(solve_triangular, overlaps)
    back = solved(product(steps, rows.T))
    middle = (pairs.flatter * pairs.diagonal)[None] * (rows - product(back.T, turns))
    forth = solved(jnp.diag(overlaps)[:, None] * back - product(turns, middle.T), trans="T")
    return middle + product(forth.T, steps)
