"""`find_minima` and `find_maxima`."""

import dataclasses
import functools
import math

import numpy as np

from jaxfly._algorithms.niches import USUAL_CAPACITY, Niches
from jaxfly._api.job import solve
from jaxfly._api.optima import Optima, OptimaHandover
from jaxfly._api.request import Request, entry_point
from jaxfly._core import checks
from jaxfly._core.tree import is_traced
from jaxfly._execution.choice import is_inside_transformation
from jaxfly._search.saving import as_saved

_NO_EARLY_END = "the search goes on after the best optimum is found. Limit it with max_evals."
_REFUSED = {
    "algorithm": "there is one method for finding every optimum.",
    "target": f"{_NO_EARLY_END} To keep only good optima, give within.",
    "patience": _NO_EARLY_END,
    "ftol": _NO_EARLY_END,
    "noisy": "noise makes every point an optimum. Fix the key inside fun, or average many calls.",
    "penalty": "only feasible optima are reported. To trade violations off, add them to fun.",
    "has_aux": "return the value alone, and call your function at the rows of the result's x.",
}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Finding(Request):
    within: float = math.inf
    size: int | None = None


def _find_minima(request: Finding) -> Optima:
    """Find every local minimum of `fun` within `bounds`, each once and polished, best first.

    It needs no niche radius and no number of optima. An optimum on a bound or a constraint counts.
    It spends its whole budget, and cannot know whether it has found them all.

    Args:
        within: Report only optima this close in value to the best, and spend nothing on the rest.
        size: As in `jnp.nonzero`: this many rows, the best, padded with NaN, or with 0 where a
            variable is not a float. It is needed under `jit` and `vmap`.

    The other arguments are those of `minimize`. `x0` and `known` join the first samples, and
    `callback` gets the `Optima` so far.

    Examples:
        >>> optima = jaxfly.find_minima(lambda x: jnp.sin(x[0]) ** 2 + x[1] ** 2, [(-4, 4)] * 2)
        >>> print(np.sort(np.abs(np.asarray(optima.x)[:, 0])).round(2))
        [0.   3.14 3.14]
    """
    return _find(request, 1)


def _find_maxima(request: Finding) -> Optima:
    """Find every local maximum of `fun`. It is `find_minima`, with every value in your own sign."""
    return _find(request, -1)


def _find(request: Finding, sign: int) -> Optima:
    size = None if request.size is None else checks.count("size", request.size)
    if size is None and is_inside_transformation((request.args, request.bounds, request.key)):
        raise ValueError(OptimaHandover.NEEDS_SIZE)
    capacity = max(USUAL_CAPACITY, size or 0)
    if request.state is not None:
        ground = as_saved(request.state).get("memory.archive.ground")
        capacity = capacity if ground is None else np.shape(ground)[-1]
    searching = dataclasses.replace(request, algorithm=niches(request.within, capacity))
    return solve(searching, sign, functools.partial(OptimaHandover, size=size))


def niches(within: float = math.inf, capacity: int = USUAL_CAPACITY) -> Niches:
    margin = checks.number("within", within, 0, finite=False)
    return Niches(
        0, margin if is_traced(margin) else float(margin), checks.count("capacity", capacity)
    )


find_minima = entry_point("find_minima", Finding, _find_minima, _REFUSED)
find_maxima = entry_point("find_maxima", Finding, _find_maxima, _REFUSED)
