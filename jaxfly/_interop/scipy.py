"""A search as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxfly._algorithms import as_algorithm
from jaxfly._algorithms.hybrid.stages import Hybrid
from jaxfly._api.minimize import minimize
from jaxfly._api.result import Result
from jaxfly._core import checks
from jaxfly._core.variables import Box
from jaxfly._search.state import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OUR_NAMES = (
    *("algorithm", "key", "penalty", "equality_tol", "progress"),
    *("max_evals", "max_iter", "target", "patience", "ftol"),
)
_SCIPYS_NAMES = {"maxfev": "max_evals", "maxiter": "max_iter", "seed": "key", "disp": "progress"}
_OPTIONS = {name: name for name in _OUR_NAMES} | _SCIPYS_NAMES
_PATIENCE_FOR_TOL = 100
_STOPPED_BY_CALLBACK = 99


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`.

    It runs in float64 on plain Python functions. Finite `bounds` are required, `x0` is clipped
    into them and joins the first swarm, and derivatives are ignored. Constraints and both styles
    of callback are SciPy's. `hybrid` converges as far as rounding allows and then searches on,
    whatever `tol` is; other algorithms stop when they gain less than `tol` in 100 generations.

    `options` takes `algorithm`, `key`, `max_evals`, `max_iter`, `target`, `patience`, `ftol`,
    `penalty`, `equality_tol` and `progress` as in `minimize`, and SciPy's `maxfev`, `maxiter`,
    `seed` and `disp`. The result's `status` is 0 on success, 99 after a callback's
    `StopIteration`, and otherwise a `Status`.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> found = minimize(rosen, [0, 0], method=jaxfly.scipy_method, bounds=[(-2, 2)] * 2)
        >>> print(found.x.round(4))
        [1. 1.]
    """
    from scipy.optimize import OptimizeWarning  # the caller has imported SciPy; others need not

    settings: dict[str, Any] = {}
    for name, value in options.items():
        try:
            settings[_OPTIONS[checks.known_name("option", name, _OPTIONS)]] = value
        except ValueError as error:
            # The protocol lets SciPy add arguments, so an unknown one must not be fatal.
            if value is not None:
                warnings.warn(str(error), OptimizeWarning, stacklevel=3)
    # A lull between stages is no sign of the end, and each stage converges as far as it can.
    if tol is not None and not isinstance(
        as_algorithm(settings.get("algorithm", "hybrid")), Hybrid
    ):
        settings = {"ftol": tol, "patience": _PATIENCE_FOR_TOL} | settings

    x0 = np.atleast_1d(np.asarray(x0, float))
    box = _box(bounds, len(x0))
    stopped = False

    def after_generation(result: Result) -> bool:
        nonlocal stopped
        stopped = callback is not None and _asks_to_stop(callback, _as_scipy(result))
        return stopped

    with jax.enable_x64(True):
        result = minimize(
            lambda x: fun(x, *args),
            box,
            x0=np.clip(x0, box.lower, box.upper),
            callback=callback and after_generation,
            jit=False,
            **_constraints(constraints),
            **settings,
        )
        found = _as_scipy(result)
    if stopped:
        message = "`callback` raised `StopIteration`."
        found.update(success=False, status=_STOPPED_BY_CALLBACK, message=message)
    return found


def _as_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        maxcv=float(result.maxcv),
        nfev=int(result.nfev),
        nit=int(result.nit),
        success=bool(result.success),
        status=0 if result.success else Status(int(result.status)).value,
        message=result.message,
    )


def _asks_to_stop(callback: Callable[..., Any], so_far: "OptimizeResult") -> bool:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False
    try:
        callback(intermediate_result=so_far) if wants_result else callback(so_far.x)
    except StopIteration:
        return True
    return False


def _box(bounds: Any, dim: int) -> Box:
    if bounds is None:
        raise ValueError("bounds is missing. A swarm needs a finite (low, high) for each variable.")
    try:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else np.array(list(bounds), float).T
        lower, upper = (np.broadcast_to(np.asarray(side, float), dim) for side in sides)
    except ValueError:
        raise ValueError(
            f"bounds must hold a (low, high) pair for each of x0's {dim} variables, got {bounds!r}."
        ) from None
    return Box(lower, upper)


def _constraints(given: Any) -> dict[str, Any]:
    """SciPy's constraints, each `low <= c(x) <= high`, as `minimize`'s two functions."""
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    ranges = [_as_range(constraint) for constraint in listed]
    latest: dict[bytes, Any] = {}

    def measure(x: np.ndarray) -> np.ndarray:
        rows = [np.broadcast_arrays(np.ravel(c(x.copy())), low, high) for c, low, high in ranges]
        return np.concatenate(rows, axis=1)

    def inequalities(x: np.ndarray) -> np.ndarray:
        value, low, high = latest[x.tobytes()] = measure(x)
        floor, ceiling = (low != high) & (low > -np.inf), (low != high) & (high < np.inf)
        return np.concatenate([low[floor] - value[floor], value[ceiling] - high[ceiling]])

    def equalities(x: np.ndarray) -> np.ndarray:
        # Kept from `inequalities`, so that each constraint is called once per point.
        value, low, high = latest.pop(x.tobytes()) if x.tobytes() in latest else measure(x)
        return (value - low)[low == high]

    return {"constraints": inequalities, "equalities": equalities} if ranges else {}


def _as_range(constraint: Any) -> tuple[Callable[[np.ndarray], Any], Any, Any]:
    if hasattr(constraint, "A"):
        return lambda x: constraint.A @ x, constraint.lb, constraint.ub
    if hasattr(constraint, "fun"):
        return constraint.fun, constraint.lb, constraint.ub
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            "constraints takes LinearConstraint, NonlinearConstraint and dicts with a 'fun' and "
            f"a 'type' of 'eq' or 'ineq'; got {constraint!r}."
        )
    args = constraint.get("args", ())
    return lambda x: constraint["fun"](x, *args), 0.0, 0.0 if kind == "eq" else np.inf
