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

from experiments import common, rivals
from experiments.common import TARGETS
from jaxfly import studies

OURS, INSTANCES = ("hybrid", "cma-es"), range(6, 11)
CASES = list(itertools.product(range(1, 25), INSTANCES))
BUDGETS = (50, 200, 2000)  # per variable
_SURROGATE_DIM, _SURROGATE_BUDGETS = 10, (50, 200)  # lq-CMA-ES needs milliseconds a point


def ours(name: str, dim: int, budget: int) -> np.ndarray:
    """Two runs on each instance of our own functions, which the tests hold to COCO's."""
    jax.config.update("jax_enable_x64", True)
    settings = {"dims": dim, "instances": INSTANCES, "runs": 2 * len(INSTANCES)}
    settings |= {"max_evals": budget * dim, "tolerance": TARGETS[-1]}
    results = studies.run(studies.read(problems="bbob", algorithms=name, **settings))
    return np.concatenate([cell.fun for cell in results.cells])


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
    if solver in OURS:
        errors = np.array([ours(solver, dim, budget) for budget in budgets])
    else:
        errors = rival(solver, dim, budgets)
    return [
        {"solver": solver, "dim": dim, "budget": budget} | common.score(found.reshape(24, -1))
        for budget, found in zip(budgets, errors, strict=True)
    ]


def main() -> None:
    solvers = [*OURS, *rivals.RIVALS]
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
