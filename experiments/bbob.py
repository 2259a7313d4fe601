"""`hybrid` beside pycma and SciPy on COCO's BBOB suite. Needs the `peers` extra.

A run's score is the share of the 51 targets from 1e2 to 1e-8 above the optimum that it has
reached when its budget ends. One counter stands between every solver and the function, and ignores
anything past the budget. `hybrid` was tuned on instances 1 to 5; the default here is 6 to 10.
"""

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import cma
import cocoex
import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxfly
from experiments import common

TARGETS = np.logspace(2, -8, 51)


class Counted:
    def __init__(self, function: int, dim: int, instance: int, budget: int) -> None:
        self.problem = cocoex.BareProblem("bbob", function, dim, instance)
        self.bounds = [(-5.0, 5.0)] * dim
        self.left, self.error = budget, np.inf

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.atleast_1d(self.problem(np.array(points, float, order="C")))
        self.error = min(
            self.error, values[: self.left].min(initial=np.inf) - self.problem.best_value()
        )
        self.left = max(0, self.left - len(values))
        return values

    @property
    def done(self) -> bool:
        return self.left == 0 or self.error <= TARGETS[-1]


def hybrid(f: Counted, seed: int) -> None:
    target = f.problem.best_value() + TARGETS[-1] / 2
    jaxfly.minimize(f, f.bounds, key=seed, max_evals=f.left, target=target, batched=True, jit=False)


def pycma(f: Counted, seed: int) -> None:
    """IPOP restarts: sigma 2, a start in [-4, 4], and a population that doubles."""
    starts, dim = np.random.default_rng(seed), len(f.bounds)
    population = 4 + int(3 * np.log(dim))
    while not f.done:
        options = {"popsize": population, "verbose": -9, "seed": int(starts.integers(1, 2**31))}
        strategy = cma.CMAEvolutionStrategy(starts.uniform(-4, 4, dim), 2, options)
        while not (f.done or strategy.stop()):
            points = strategy.ask()
            strategy.tell(points, f(np.array(points)).tolist())
        population *= 2


def scipy_de(f: Counted, seed: int) -> None:
    """SciPy's defaults, except that it spends its whole budget."""
    differential_evolution(
        lambda x: f(x[None])[0],
        f.bounds,
        maxiter=10**9,
        tol=0,
        polish=False,
        rng=seed,
        callback=lambda intermediate_result: f.done,
    )


SOLVERS = {"hybrid": hybrid, "pycma": pycma, "scipy": scipy_de}


def score(job: tuple[str, int, int, int, int]) -> float:
    solver, per_variable, dim, function, instance = job
    jax.config.update("jax_enable_x64", True)
    f = Counted(function, dim, instance, per_variable * dim)
    SOLVERS[solver](f, 1000 * function + instance)
    return float(np.mean(f.error <= TARGETS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--budgets", type=int, nargs="+", default=[200, 2000], help="per variable")
    parser.add_argument("--instances", type=int, nargs="+", default=[6, 7, 8, 9, 10])
    options = parser.parse_args()

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each worker has one core
    rows: list[dict[str, Any]] = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for budget, dim, solver in itertools.product(options.budgets, options.dims, SOLVERS):
            jobs = itertools.product([solver], [budget], [dim], range(1, 25), options.instances)
            scores = np.reshape(list(pool.map(score, jobs)), (24, -1))
            error = np.sqrt(scores.var(axis=1, ddof=1).sum() / scores.shape[1]) / 24
            row = {
                "budget": budget,
                "dim": dim,
                "solver": solver,
                "score": scores.mean(),
                "error": error,
            }
            print(row, flush=True)
            rows.append(row | {"by_function": scores.mean(axis=1).round(3).tolist()})
    environment = common.environment("cma", "scipy", "coco-experiment")
    common.save("bbob", rows, instances=options.instances, environment=environment)


if __name__ == "__main__":
    main()
