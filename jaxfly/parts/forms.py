"""Two ways to compute one generation in which brightness is fixed before anybody moves.

Every firefly moves towards each brighter one, from the brightest down. Attractor `j` below is the
`j`-th brightest, and it attracts firefly `i` if `j < outshone_by[i]`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core import rank
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import select
from jaxfly.parts.move import Draws, Move


def by_scan(move: Move, swarm: Swarm, draws_for: Callable[[Array], Draws]) -> Array:
    """The general form: one attractor at a time, moving all the dimmer fireflies at once."""
    outshone_by = rank.outshone_by(swarm.score)
    attractors = swarm.x[rank.order(swarm.score)]

    def attract(j: Array, x: Array) -> Array:
        return select(j < outshone_by, move.apply(x, attractors[j][None], draws_for(j)), x)

    return lax.fori_loop(0, len(attractors) - 1, attract, swarm.x)


def by_matrix(swarm: Swarm, draws: Draws) -> Array:
    """The same generation as one matrix product, for attraction 1 and one factor per move.

    A move is `x_i <- (1 - c_ij) * x_i + c_ij * x_j`. A noisy move has `c = 1` and so erases all
    before it, which is why one kick per firefly is enough.
    """
    n, dtype = len(swarm.x), swarm.x.dtype
    # A row for each attractor and a column for each firefly.
    attracts = jnp.arange(n, dtype=jnp.int32)[:, None] < rank.outshone_by(swarm.score)[None, :]
    c = jnp.where(attracts, draws.factor[..., 0].T, 0)
    own_weight, weight = lax.platform_dependent(c, cpu=_weights_in_turn, default=_weights_at_once)
    kick_weight = jnp.sum(jnp.where(draws.noisy[..., 0].T, weight, 0), axis=0)[:, None]

    # Offsets from the brightest keep their precision as the swarm closes in.
    order = rank.order(swarm.score)
    origin = swarm.x[order[:1]]
    pulled = jnp.matmul(weight.T.astype(dtype), swarm.x[order] - origin, precision="highest")
    return origin + (own_weight[:, None] * (swarm.x - origin) + pulled + kick_weight * draws.kick)


def _weights_at_once(c: Array) -> tuple[Array, Array]:
    """What is left of a firefly's own position, and of each attractor's, after all later moves."""
    left = lax.cumprod(jnp.pad(1 - c, ((0, 1), (0, 0)), constant_values=1), 0, reverse=True)
    return left[0], c * left[1:]


def _weights_in_turn(c: Array) -> tuple[Array, Array]:
    """The same, in a form that a CPU vectorises."""
    return lax.scan(
        lambda left, c: (left * (1 - c), left * c), jnp.ones_like(c[0]), c, reverse=True
    )


def by_gather(swarm: Swarm, kick: Array) -> Array:
    """`by_matrix` without spirals: each firefly lands on its dimmest attractor, plus a kick."""
    outshone_by = rank.outshone_by(swarm.score)
    last_attractor = rank.order(swarm.score)[jnp.maximum(outshone_by - 1, 0)]
    return select(outshone_by > 0, swarm.x[last_attractor] + kick, swarm.x)
