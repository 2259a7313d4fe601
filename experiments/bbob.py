"""`hybrid` beside its rivals on COCO's BBOB suite. Needs the `peers` extra.

A run's score is the share of the 51 targets from 1e2 to 1e-8 above the optimum that it has
reached when its budget ends. `hybrid` was tuned on instances 1 to 5, and these are 6 to 10.
"""

import argparse
import itertools
from typing import Any

import cocoex
import jax
import numpy as np

import jaxfly
from experiments import common, rivals

TARGETS = np.logspace(2, -8, 51)
CASES = list(itertools.product(range(1, 25), range(6, 11)))  # functions and instances
BUDGETS = (50, 200, 2000)  # per variable
_SURROGATE_DIM, _SURROGATE_BUDGETS = 10, (50, 200)  # lq-CMA-ES needs milliseconds a point


def hybrid(dim: int, budget: int) -> np.ndarray:
    jax.config.update("jax_enable_x64", True)

    def run(function: int, instance: int) -> float:
        problem = cocoex.BareProblem("bbob", function, dim, instance)
        result = jaxfly.minimize(
            lambda points: np.atleast_1d(problem(points)) - problem.best_value(),
            [(-5.0, 5.0)] * dim,
            key=1000 * function + instance,
            max_evals=budget * dim,
            target=TARGETS[-1],
            batched=True,
            jit=False,
        )
        return float(result.fun)

    return np.array([run(*case) for case in CASES])


def rival(name: str, dim: int, budgets: tuple[int, ...]) -> np.ndarray:
    """Rivals do not plan for a budget, so one run serves for all."""

    def run(function: int, instance: int) -> np.ndarray:
        problem = cocoex.BareProblem("bbob", function, dim, instance)
        f = rivals.Counted(
            lambda points: np.reshape(problem(points), (-1, 1)),
            [(-5, 5)] * dim,
            problem.best_value(),
            budgets[-1] * dim,
            TARGETS[-1],
            seed=1000 * function + instance,
        )
        return rivals.errors_of(name, f).take(np.multiply(budgets, dim) - 1, mode="clip")

    return np.transpose([run(*case) for case in CASES])


def measure(solver: str, dim: int) -> list[dict[str, Any]]:
    budgets = _SURROGATE_BUDGETS if solver == "lq-cma" else BUDGETS
    if solver == "hybrid":
        errors = np.array([hybrid(dim, budget) for budget in budgets])
    else:
        errors = rival(solver, dim, budgets)
    scores = (errors[..., None] <= TARGETS).mean(axis=-1).reshape(len(budgets), 24, -1)
    return [
        {
            "solver": solver,
            "dim": dim,
            "budget": budget,
            "score": float(score.mean()),
            "error": float(np.sqrt(score.var(axis=1, ddof=1).sum() / score.shape[1]) / 24),
            "by_function": score.mean(axis=1).round(3).tolist(),
        }
        for budget, score in zip(budgets, scores, strict=True)
    ]


def main() -> None:
    solvers = ["hybrid", *rivals.RIVALS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[20, 10, 5])
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    options = parser.parse_args()
    jobs = [
        (solver, dim)
        for dim, solver in itertools.product(options.dims, options.solvers)
        if solver != "lq-cma" or dim == _SURROGATE_DIM
    ]
    rows = common.on_all_cores(measure, jobs)
    environment = common.environment("cma", "scipy", "coco-experiment")
    common.update("bbob", rows, ("budget", "dim", "solver"), environment=environment)


if __name__ == "__main__":
    main()
