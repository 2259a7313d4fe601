"""More and Wild's 53 problems, as optimagic ships them. `least_squares` was tuned on these."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import dfols
import numpy as np
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from scipy import optimize

import jaxfly

BUDGET = 500  # times d + 1
TOLERANCE = 1e-5  # of the fall from the start to the least known value
PROBLEMS = {
    name: given for name, given in MORE_WILD_PROBLEMS.items() if len(given["start_x"]) <= 12
}
SOLVERS: dict[str, Callable[..., Any]] = {
    "jaxfly": lambda fun, x0, most: jaxfly.least_squares(fun, x0=x0, max_evals=most, jit=False),
    "SciPy": lambda fun, x0, most: optimize.least_squares(fun, x0, max_nfev=most),
    "SciPy, lm": lambda fun, x0, most: optimize.least_squares(fun, x0, method="lm", max_nfev=most),
    "DFO-LS": lambda fun, x0, most: dfols.solve(fun, x0, maxfun=most, do_logging=False),
}


def measure(solver: str, dim: int) -> list[dict[str, Any]]:
    return [
        {"solver": solver, "problem": name, "dim": dim} | _counts(SOLVERS[solver], problem)
        for name, problem in PROBLEMS.items()
        if len(problem["start_x"]) == dim
    ]


def _counts(solve: Callable[..., Any], problem: dict[str, Any]) -> dict[str, Any]:
    """Of calls, those for differences included: to the first that is good enough, and in all."""
    x0, least, values = np.array(problem["start_x"], float), problem["solution_criterion"], []

    def counted(x: np.ndarray) -> np.ndarray:
        values.append(np.sum((residuals := problem["fun"](x)) ** 2))
        return residuals

    goal, most = (
        least + TOLERANCE * (np.sum(problem["fun"](x0) ** 2) - least),
        BUDGET * (len(x0) + 1),
    )
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        solve(counted, x0, most)
    good = np.flatnonzero(np.array(values[:most]) <= goal)
    return {"needed": int(good[0]) + 1 if good.size else None, "spent": len(values)}
