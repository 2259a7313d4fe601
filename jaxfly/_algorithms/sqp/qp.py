"""The quadratic programme of one step: the nearest point of a polyhedron.

This is the dual active-set method of Goldfarb & Idnani 1983. It starts at the unconstrained answer,
so a step that meets no constraint costs one product. Each pivot is a rank-one update, with no
factorisation, and an active constraint is met to rounding, in float32 too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core.tree import dot, select


class _Pivoting(NamedTuple):
    y: Array
    multipliers: Array
    active: Array
    inverse: Array  # the pseudo-inverse of the active normals, with zero rows for the rest
    entering: Array  # the row whose multiplier is on the move, or -1 at the end
    pivots: Array


def nearest(
    aim: Array,
    normals: Array,
    limits: Array,
    caps: Array,
    wanted: Array | bool = True,
    steady: bool = False,
) -> tuple[Array, Array]:
    """The `y` nearest to `aim` with `normals @ y <= limits`, and the rows' multipliers.

    Normals have length 1 or 0. A row whose multiplier would pass its cap stays broken, at that
    price per unit, so constraints that contradict each other still give a step.

    Under `vmap` the loop lasts as long as its slowest lane, so those not `wanted` make no pivot.
    If `steady`, an accelerator makes a fixed number, and so need not report to the host.
    """
    (k, d), eps = normals.shape, jnp.finfo(aim.dtype).eps
    rows = jnp.arange(k, dtype=jnp.int32)

    def most_wrong(y: Array, multipliers: Array, active: Array) -> Array:
        excess = dot(normals, y) - limits
        wrong = jnp.where(multipliers < caps, excess, -excess) - 8 * eps * jnp.abs(y).max()
        wrong = jnp.where(active, 0, wrong)
        return jnp.where(wrong.max() > 0, jnp.argmax(wrong).astype(jnp.int32), -1)

    def pivot(now: _Pivoting) -> _Pivoting:
        y, multipliers, active, inverse, entering, pivots = now
        normal, is_entering = normals[entering], rows == entering
        # normal = shares @ normals + free. Projecting twice keeps `free` orthogonal.
        shares = dot(inverse, normal)
        shares += dot(inverse, normal - dot(shares, normals))
        free = normal - dot(shares, normals)
        square = jnp.sum(free**2)
        independent = square > (100 * eps) ** 2 * (1 + jnp.sum(shares**2))

        # Go on until the row is met, or until a multiplier reaches 0 or its cap.
        excess = jnp.sum(normal * y) - limits[entering]
        rates = jnp.sign(excess) * jnp.where(is_entering, 1, -shares)
        room = jnp.where(rates > 0, caps - multipliers, multipliers)
        room = jnp.where(rates == 0, jnp.inf, room / jnp.abs(rates))
        blocker, needed = jnp.argmin(room), jnp.abs(excess) / square
        joins = independent & (needed <= room[blocker])
        length = jnp.where(joins, needed, room[blocker])
        length = jnp.where(length < jnp.inf, length, 0)
        stops = (rows == blocker) & ~joins
        drops = ~joins & (blocker != entering)

        y -= jnp.where(independent, jnp.sign(excess) * length, 0) * free
        multipliers = jnp.where(stops, jnp.where(rates > 0, caps, 0), multipliers + length * rates)
        leaving = inverse[blocker]
        column = jnp.where(joins, shares - is_entering, dot(inverse, leaving))
        row = jnp.where(joins, free / square, jnp.where(drops, leaving / jnp.sum(leaving**2), 0))
        active = (active | (is_entering & joins)) & ~stops
        inverse = jnp.where(active[:, None], inverse - column[:, None] * row[None], 0)
        entering = jnp.where(drops, entering, most_wrong(y, multipliers, active))
        return _Pivoting(y, multipliers, active, inverse, entering, pivots + 1)

    none, idle = jnp.zeros_like(limits), jnp.zeros(k, bool)
    first = jnp.where(wanted, most_wrong(aim, none, idle), -1)
    start = _Pivoting(aim, none, idle, jnp.zeros_like(normals), first, jnp.int32(0))
    most = 3 * d + 10 if steady else 6 * d + 20

    def until_done(start: _Pivoting) -> _Pivoting:
        return lax.while_loop(lambda now: (now.entering >= 0) & (now.pivots < most), pivot, start)

    def all_the_way(start: _Pivoting) -> _Pivoting:
        return lax.fori_loop(
            0, most, lambda _, now: select(now.entering >= 0, pivot(now), now), start
        )

    end = (
        lax.platform_dependent(start, cpu=until_done, default=all_the_way)
        if steady
        else until_done(start)
    )
    # A distant aim leaves its rounding in `y`; one more projection removes it.
    missed = jnp.where(end.active, dot(normals, end.y) - limits, 0)
    return end.y - dot(missed, end.inverse), end.multipliers


def highest_price(dtype: Any) -> float:
    """The most that the precision can bear, as a multiple of the problem's own scale."""
    return float(jnp.finfo(dtype).eps) ** -0.4
