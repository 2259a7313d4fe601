"""New fireflies. Most are spread evenly, and some are made from found optima, which often lie
close together or in a pattern.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms.niches.archive import Archive, distance
from jaxfly._core.tree import select
from jaxfly.parts import Context, random

_OVERHANG = 0.03  # of the width on each side, so that some lie on the walls
_NEAR, _CROSSED, _SHIFTED = 0.2, 0.1, 0.1  # shares that are made from optima


def samples(
    key: Array, drawn: Array, place: Array, archive: Archive, within: Array, context: Context
) -> Array:
    """One for each `place` in the sequence, counted from `drawn`."""
    n, d, dtype = len(place), len(drawn), context.lower.dtype
    words = drawn[None] + place.astype(jnp.uint32)[:, None] * strides(d)[None]
    shares = (words >> 8).astype(dtype) * 2.0**-24 * (1 + 2 * _OVERHANG) - _OVERHANG
    spread = context.lower[None] + context.width[None] * jnp.clip(shares, 0, 1)
    spread = jax.vmap(context.space.scatter)(spread)

    pick_key, step_key = random.split(key)
    wanted, draws = archive.wanted(within), random.uniform(pick_key, (5, n)).astype(dtype)
    (found,) = jnp.nonzero(wanted, size=len(wanted))
    a, b, c = archive.members.x[found[random.below(draws[:3], jnp.maximum(wanted.sum(), 1))]]
    z, gap = random.normal(step_key, (n, d)).astype(dtype), distance(a, b, context)
    reach = jnp.where(gap > 0, gap, 0.5) * 100 ** -draws[3] / d**0.5
    near = a + context.width[None] * reach[:, None] * z
    kind = draws[4] - _NEAR
    x = select(kind < 0, near, select(kind < _CROSSED, jnp.where(z > 0, a, b), a + b - c))
    is_inside = ((x >= context.lower[None]) & (x <= context.upper[None])).all(axis=1)
    is_new = (x != a).any(axis=1) & (x != b).any(axis=1) & ((kind < 0) | (c != a).any(axis=1))
    return select(wanted.any() & (kind < _CROSSED + _SHIFTED) & is_inside & is_new, x, spread)


def strides(dim: int) -> Array:
    """Richtmyer's sequence steps by the roots of primes, here in 32 bits that wrap round."""
    primes = [p for p in range(2, 600) if all(p % k for k in range(2, p))]
    return jnp.asarray(np.sqrt(primes[:dim]) % 1 * 2**32, jnp.uint32)
