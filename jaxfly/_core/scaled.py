"""Logarithmic, open and categorical variables, as a finite box for algorithms to search.

logarithmic   x = centre * exp(u)
about x0      x = centre + unit * sinh(u), where a side is open or `scale` is given
a category    x = argmax(u), over one coordinate for each option, so that none is nearer another
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._core import checks
from jaxfly._core.space import Space
from jaxfly._core.tree import PyTree, array_module, is_traced, static

FARTHEST = 1e9  # where an open side ends, in units from x0
_EDGE = math.asinh(FARTHEST)
_FEWEST_DRAWS = 8
_GATHERING = 4  # the power that draws the first swarm towards x0: half lies within two units
GIVEN, OWN, EVEN = "given", "own", "even"  # units: as they stand, or the sizes in x0, or evened


class Scaled(Space):
    """The fields from `log` to `unit` have an entry for each variable of `plain`, whose sides may
    be infinite. The box has the coordinates of those that are not categories, then theirs.
    """

    plain: Space
    log: Array
    about_x0: Array
    centre: Array
    unit: Array
    categories: tuple[tuple[int, int], ...] = static()  # each one's column in `plain`, and options
    units: str = static(default=GIVEN)

    @property
    def is_fixed(self) -> np.ndarray:
        return self._in_box(self.plain.is_fixed, False)

    @property
    def unscaled(self) -> Space:
        return self.plain

    @property
    def anchors(self) -> Array:
        return array_module(self).stack([self.centre, self.unit])

    @property
    def is_bent(self) -> Array:
        return self._in_box(self.log | self.about_x0, False)

    def at(self, anchors: Array) -> "Scaled":
        """With the box that follows from this centre and unit."""
        (centre, unit), plain, xp = anchors, self.plain, array_module((self, anchors))
        moved = self.replace(centre=centre, unit=unit)
        lower, upper = (
            xp.where(xp.isinf(side), edge, moved._unbend(side)).astype(plain.dtype)
            for side, edge in ((plain.lower, -_EDGE), (plain.upper, _EDGE))
        )
        return moved.replace(lower=self._in_box(lower, 0), upper=self._in_box(upper, 1))

    def with_even_units(self, even: bool) -> "Scaled":
        if self.units != (OWN if even else EVEN):
            return self
        xp, ends = array_module(self), np.cumsum([math.prod(leaf.shape) for leaf in self.leaves])
        leaves = xp.split(xp.where(self.about_x0, self.centre, 0), ends[:-1])
        sizes = xp.concatenate([evened(x) if even and x.size else abs(x) for x in leaves])
        anchors = xp.stack([self.centre, xp.where(sizes == 0, 1, sizes).astype(self.dtype)])
        return self.replace(units=EVEN if even else OWN).at(anchors)

    @property
    def is_sinh(self) -> Array:
        return self._in_box(self.about_x0, False)

    def magnitude(self, u: Array) -> Array:
        x = self._of_numbers(u)
        bent = jnp.where(self.about_x0, x, 0)
        about = jnp.abs(self.centre / self.unit + jnp.sinh(bent)) / jnp.cosh(bent)
        return self._in_box(jnp.where(self.log, 1, jnp.where(self.about_x0, about, jnp.abs(x))), 1)

    def outward(self, u: Array) -> Array:
        plain, (x, lower, upper) = self.plain, map(self._of_numbers, (u, self.lower, self.upper))
        bent = jnp.where(
            self.log,
            self.centre * jnp.exp(jnp.where(self.log, x, 0)),
            self.centre + self.unit * jnp.sinh(jnp.where(self.about_x0, x, 0)),
        )
        # An optimum on a wall is to be exactly there, whatever the rounding on the way.
        bent = jnp.where((x <= lower) & jnp.isfinite(plain.lower), plain.lower, bent)
        bent = jnp.where((x >= upper) & jnp.isfinite(plain.upper), plain.upper, bent)
        x = jnp.where(self.log | self.about_x0, jnp.nan_to_num(plain.clip(bent)), x)
        first = len(self._numbers)
        for column, options in self.categories:
            x = x.at[column].set(jnp.argmax(u[first : first + options]).astype(x.dtype))
            first += options
        return x

    def inward(self, x: Array) -> Array:
        chosen = (
            jax.nn.one_hot(x[column].astype(int), k, dtype=x.dtype) for column, k in self.categories
        )
        return self.clip(jnp.concatenate([self._unbend(x)[self._numbers], *chosen]))

    def scatter(self, u: Array) -> Array:
        def gather(u: Array, power: float) -> Array:
            return jnp.sign(u) * jnp.abs(u) ** power

        low, high = (gather(side, 1 / _GATHERING) for side in (self.lower, self.upper))
        share = (u - self.lower) / jnp.where(self.upper > self.lower, self.upper - self.lower, 1)
        near = gather(low + share * (high - low), _GATHERING)
        return jnp.where(self._in_box(self.about_x0, False), near, u)

    def snap(self, u: Array) -> Array:
        if self.plain.discrete is None:
            return u
        rounded = self.inward(self.plain.snap(self.outward(u)))
        return jnp.where(self._in_box(self.plain.discrete, False), rounded, u)

    def decode(self, u: Array) -> PyTree:
        return self.plain.decode(self.outward(u))

    def encode(self, points: PyTree, *, strict: bool = True) -> Array:
        return jax.vmap(self.inward)(self.plain.encode(points, strict=strict))

    def is_at_open_end(self, u: Any) -> bool:
        low, high = (
            self._in_box(np.isinf(side), False) for side in (self.plain.lower, self.plain.upper)
        )
        return bool(np.any((low & (u < 0.1 - _EDGE)) | (high & (u > _EDGE - 0.1))))

    @property
    def _numbers(self) -> np.ndarray:
        return np.delete(np.arange(self.plain.dim), [column for column, _ in self.categories])

    def _in_box(self, per_variable: Any, for_options: Any) -> Any:
        xp, options = array_module(per_variable), sum(k for _, k in self.categories)
        filled = xp.full(options, for_options, per_variable.dtype)
        return xp.concatenate([per_variable[self._numbers], filled])

    def _of_numbers(self, u: Array) -> Array:
        count = len(self._numbers)
        return jnp.zeros(self.plain.dim, u.dtype).at[self._numbers].set(u[:count])

    def _unbend(self, x: Any) -> Any:
        xp = array_module((self, x))
        with np.errstate(all="ignore"):
            far = xp.arcsinh(xp.nan_to_num((x - self.centre) / self.unit))
            logs = xp.log(xp.where(self.log, x / self.centre, 1))
        return xp.where(self.log, logs, xp.where(self.about_x0, far, x))


def scaled(
    plain: Space, log: Any, categories: tuple[tuple[int, int], ...], x0: PyTree, scale: Any
) -> Space:
    """`plain` itself if it is a finite box that needs no scales."""
    if x0 is None and scale is not None:
        raise ValueError("scale is a typical step from x0, so it needs x0.")
    xp = array_module((plain, x0, scale))
    is_open = array_module(plain).isinf(plain.upper / 2 - plain.lower / 2)
    may_be_open = x0 is not None and (is_traced(is_open) or is_open.any())
    if not (may_be_open or scale is not None or log.any() or categories):
        return plain

    listed = [column for column, _ in categories]
    listed += [] if plain.choices is None else list(plain.choices.columns)
    about_x0 = (is_open | (scale is not None)) & ~log & ~np.isin(np.arange(plain.dim), listed)
    start = plain.lower if x0 is None else plain.rows(x0)[0]
    with np.errstate(all="ignore"):
        middle = xp.sqrt(xp.abs(plain.lower)) * xp.sqrt(xp.abs(plain.upper))
    centre = xp.where(log & ~is_open, middle, xp.clip(start, plain.lower, plain.upper))
    unit = xp.where(centre == 0, 1, xp.abs(centre)) if scale is None else _steps(plain, scale)
    anchors = xp.stack([xp.where(log | about_x0, centre, 1), xp.where(about_x0, unit, 1)])
    if xp is np and not (np.isfinite(anchors).all() and (anchors[1] > 0).all()):
        raise ValueError(f"x0 must be finite and scale above 0, got {x0!r} and {scale!r}.")

    fields = (plain.lower, plain.upper, None, None, plain.structure, plain.leaves)
    space = Scaled(
        *fields, plain, log, about_x0, centre, unit, categories, OWN if scale is None else GIVEN
    )
    discrete = None if plain.discrete is None else space._in_box(plain.discrete, True)
    return space.replace(discrete=discrete).at(anchors.astype(plain.dtype))


def _steps(plain: Space, scale: Any) -> Any:
    xp = array_module(scale)
    checks.real_numbers("scale", scale)
    if jax.tree_util.all_leaves([scale]) and np.ndim(scale) == 0:
        return xp.full(plain.dim, checks.number("scale", scale))
    try:
        given = (1 if step is None else step for step in plain.structure.flatten_up_to(scale))
        shaped = zip(given, plain.leaves, strict=True)
        return xp.concatenate(
            [xp.broadcast_to(xp.asarray(step, float), leaf.shape).ravel() for step, leaf in shaped]
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"scale must be a number, or numbers in the structure of x0; got {scale!r}."
        ) from error


def evened(x: Any) -> Any:
    """The size of each number. Those that look like draws about 0, as a network's do, share one."""
    xp, size = array_module(x), abs(x)
    shares = size / xp.where(size.any(), size.max(), 1)
    count = xp.maximum(xp.count_nonzero(x), 1).astype(x.dtype)
    mean, typical = shares.sum() / count, xp.sqrt((shares**2).sum() / count)
    rarer_sign = xp.minimum((x < 0).sum(), (x > 0).sum()).astype(x.dtype)
    are_draws = (typical < 2 * mean) & (4 * rarer_sign > count) & (count >= _FEWEST_DRAWS)
    return xp.where(are_draws & (shares > 1e-4 * typical), typical * size.max(), size)
