"""The nearest step within many bounds and a few linear constraints, at a cost linear in the bounds.

Given the constraints' multipliers, the step is only clipped. So Newton's method looks for those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfly._algorithms.sqp import qp
from jaxfly._core.tree import dot, product

_ITERATIONS = 12
_SHARES = (0, *(2.0**k for k in range(-20, 1)))  # of a Newton step, which may overshoot by far


class Nearest(NamedTuple):
    step: Array
    multipliers: Array
    contradictory: Array


class Region(NamedTuple):
    """`lower <= step <= upper` and `-below <= normals @ step <= above`."""

    lower: Array
    upper: Array
    normals: Array
    below: Array
    above: Array
    wanted: Array  # these two are as for `qp.nearest`
    steady: bool

    def nearest(self, aim: Array, weights: Array, guess: Array) -> Nearest:
        """To `aim`, from guessed multipliers. A variable moves as readily as its weight."""
        pushes = self.normals * weights[None]

        def step_at(multipliers: Array) -> Array:
            return jnp.clip(aim - dot(multipliers, pushes), self.lower, self.upper)

        def improve(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            old, step = now[0], step_at(now[0])
            is_free = (step > self.lower) & (step < self.upper)
            gram = product(jnp.where(is_free[None], pushes, 0), self.normals.T)
            new, capped = self._dual(gram, lengths, dot(self.normals, step), old, reach)

            def overshoot(share: Array) -> Array:
                side = old + (0.999 * share + 1e-9) * (new - old)
                limits = jnp.where(side > 0, self.above, -self.below)
                excess = dot(self.normals, step_at(old + share * (new - old))) - limits
                return -jnp.sum((new - old) * excess, where=(new != old) & jnp.isfinite(limits))

            shares = jnp.asarray(_SHARES, old.dtype)
            return old + _root(shares, jax.vmap(overshoot)(shares)) * (new - old), capped

        found = guess, jnp.bool_(False)
        if len(guess):
            lengths, reach = _lengths(self.normals, pushes), jnp.sqrt(dot(aim, aim / weights))
            found = lax.fori_loop(0, _ITERATIONS, improve, found)
        return Nearest(step_at(found[0]), *found)

    def multipliers(self, aim: Array, pushes: Array) -> Array:
        """Those that bring `aim - multipliers @ pushes` within the constraints, bounds aside."""
        none = jnp.zeros_like(self.above)
        if not len(none):
            return none
        gram, lengths = product(pushes, self.normals.T), _lengths(self.normals, pushes)
        return self._dual(gram, lengths, dot(self.normals, aim), none, none.sum())[0]

    def _dual(
        self, gram: Array, lengths: Array, values: Array, old: Array, reach: Array
    ) -> tuple[Array, Array]:
        """New multipliers, if `values` fall by `gram` times their change, and if one is capped."""
        ridge = float(jnp.finfo(gram.dtype).eps) ** 0.6 * jnp.eye(len(old), dtype=gram.dtype)
        gram = gram / lengths[:, None] / lengths[None] + ridge
        root, values = jnp.linalg.cholesky(gram), values + lengths * dot(gram, old * lengths)
        sizes = jnp.sqrt(jnp.diag(gram))
        normals, units = root / sizes[:, None], lengths * sizes
        limits = jnp.concatenate([(self.above - values) / units, (self.below + values) / units])
        broken = -jnp.minimum(jnp.minimum(self.above, self.below) / lengths, 0).min()
        most = qp.highest_price(gram.dtype) * (reach + broken)
        caps = jnp.tile(jnp.where(reach > 0, most, jnp.inf) * sizes, 2)
        both = qp.nearest(
            0 * old, jnp.concatenate([normals, -normals]), limits, caps, self.wanted, self.steady
        )[1]
        up, down = both.reshape(2, -1)
        return (up - down) / units, (both >= caps).any()


def _lengths(normals: Array, pushes: Array) -> Array:
    squares = jnp.sum(normals * pushes, axis=1)
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _root(places: Array, rising: Array) -> Array:
    """Where the values first pass 0, or else the last place."""
    after = jnp.where((rising[1:] > 0).any(), jnp.argmax(rising[1:] > 0) + 1, len(places) - 1)
    low, high = jnp.minimum(rising[after - 1], 0), rising[after]
    share = jnp.where(high > 0, low / (low - high), 1)
    return places[after - 1] + share * (places[after] - places[after - 1])
