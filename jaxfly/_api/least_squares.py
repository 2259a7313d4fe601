"""`least_squares`."""

import dataclasses
import inspect
from typing import Any

import numpy as np

from jaxfly._algorithms.fitting import Fitting
from jaxfly._api.fit import Fit
from jaxfly._api.fit_handover import FitHandover
from jaxfly._api.job import solve
from jaxfly._api.request import Request, entry_point
from jaxfly._core import checks
from jaxfly._core.squares import LOSSES, Loss
from jaxfly._core.tree import is_traced
from jaxfly._execution import devices
from jaxfly._objective.workers import worker_count
from jaxfly._search.saving import as_saved

_ACCELERATOR_ROWS = 64
_REFUSED = {
    "algorithm": "there is one method for fitting. For another, pass the sum to minimize.",
    "noisy": "differences need a function that repeats. Fix the key inside residuals.",
    "penalty": "only a feasible fit counts. To trade violations off, return them as residuals.",
}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Squares(Request):
    loss: str = "linear"
    f_scale: float = 1.0


def _least_squares(request: Squares) -> Fit:
    """Fit a model to data: the least sum of squares within `bounds`, with standard errors.

    It needs no derivatives, and looks beyond the nearest optimum. It ends when a descent has
    converged and further starts agree, or with the budget.

    Args:
        residuals: `residuals(x, *args)`, an array or a pytree of them, such as
            `(model - data) / sigma`. NaN in any marks a failed point.
        loss: `"linear"`, or against outliers `"soft_l1"`, `"huber"` or `"cauchy"`, as in SciPy.
        f_scale: The size of residual from which such a loss counts it as an outlier.

    The other arguments are those of `minimize`, so `x0` alone will do for `bounds`. `target` and
    `known` are values of the result's `fun`, which has no factor of a half.

    Examples:
        >>> t, seen = jnp.arange(5.0), jnp.array([2.0, 1.2, 0.7, 0.5, 0.3])
        >>> def residuals(p):
        ...     return p["height"] * jnp.exp(-p["rate"] * t) - seen
        >>> fit = jaxfly.least_squares(residuals, x0={"height": 1.0, "rate": 1.0})
        >>> print(f"{fit.x['rate']:.2f} +- {fit.stderr['rate']:.2f}")
        0.49 +- 0.02
    """
    scale = checks.number("f_scale", request.f_scale, 0)
    if not is_traced(scale) and scale == 0:
        raise ValueError("f_scale must be above 0: the size of residual that makes an outlier.")
    loss = Loss(
        scale if is_traced(scale) else float(scale), checks.known_name("loss", request.loss, LOSSES)
    )
    rows = (worker_count(request.workers) or 0) if not request.jit else 0
    rows = _ACCELERATOR_ROWS if request.jit and devices.is_accelerator() else rows
    fitting = Fitting(rows, loss, fills=request.workers != 1 or rows > 1)
    if request.state is not None and "memory.swarm.x" in (saved := as_saved(request.state)):
        fitting = fitting.replace(pop_size=np.shape(saved["memory.swarm.x"])[-2])
    return solve(dataclasses.replace(request, algorithm=fitting), 1, FitHandover)


def _squares(residuals: Any, *given: Any, **options: Any) -> Squares:
    return Squares(residuals, *given, **options)


_signature = inspect.signature(Squares)
_first, *_others = _signature.parameters.values()
_squares.__signature__ = _signature.replace(parameters=[_first.replace(name="residuals"), *_others])  # type: ignore[attr-defined]
least_squares = entry_point("least_squares", _squares, _least_squares, _REFUSED)
