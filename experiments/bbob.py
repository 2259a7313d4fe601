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
        self.left, self.error, self.seed = budget, np.inf, 1000 * function + instance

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


def hybrid(problems: list[Counted]) -> None:
    """All problems step together, through one batched ask and tell."""
    jax.config.update("jax_enable_x64", True)
    optimizer = jaxfly.Optimizer("hybrid", problems[0].bounds, max_evals=problems[0].left)
    ask, tell = jax.jit(jax.vmap(optimizer.ask)), jax.jit(jax.vmap(optimizer.tell))
    state = jax.vmap(optimizer.init)(np.array([f.seed for f in problems]))
    while not all(f.done for f in problems):
        batches, state = ask(state)
        pairs = zip(problems, np.asarray(batches), strict=True)
        state = tell(state, np.array([np.zeros(len(xs)) if f.done else f(xs) for f, xs in pairs]))


def pycma(f: Counted) -> None:
    """IPOP restarts: sigma 2, a start in [-4, 4], and a population that doubles."""
    starts, dim = np.random.default_rng(f.seed), len(f.bounds)
    population = 4 + int(3 * np.log(dim))
    while not f.done:
        options = {"popsize": population, "verbose": -9, "seed": int(starts.integers(1, 2**31))}
        strategy = cma.CMAEvolutionStrategy(starts.uniform(-4, 4, dim), 2, options)
        while not (f.done or strategy.stop()):
            points = strategy.ask()
            strategy.tell(points, f(np.array(points)).tolist())
        population *= 2


def scipy_de(f: Counted) -> None:
    """SciPy's defaults, except that it spends its whole budget."""
    differential_evolution(
        lambda x: f(x[None])[0],
        f.bounds,
        maxiter=10**9,
        tol=0,
        polish=False,
        rng=f.seed,
        callback=lambda intermediate_result: f.done,
    )


def measure(budget: int, dim: int, solver: str, instances: list[int]) -> dict[str, Any]:
    problems = [Counted(f, dim, i, budget * dim) for f in range(1, 25) for i in instances]
    if solver == "hybrid":
        hybrid(problems)
    else:
        for f in problems:
            {"pycma": pycma, "scipy": scipy_de}[solver](f)
    scores = np.reshape([np.mean(f.error <= TARGETS) for f in problems], (24, -1))
    error = np.sqrt(scores.var(axis=1, ddof=1).sum() / len(instances)) / 24
    row = {
        "budget": budget,
        "dim": dim,
        "solver": solver,
        "score": float(scores.mean()),
        "error": float(error),
    }
    print(common.in_words(row), flush=True)
    return row | {"by_function": scores.mean(axis=1).round(3).tolist()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--budgets", type=int, nargs="+", default=[200, 2000], help="per variable")
    parser.add_argument("--instances", type=int, nargs="+", default=[6, 7, 8, 9, 10])
    options = parser.parse_args()

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each worker has one core
    jobs = list(itertools.product(options.budgets, options.dims, ("hybrid", "pycma", "scipy")))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        longest_first = [pool.submit(measure, *job, options.instances) for job in reversed(jobs)]
        rows = [job.result() for job in reversed(longest_first)]
    environment = common.environment("cma", "scipy", "coco-experiment")
    common.save("bbob", rows, instances=options.instances, environment=environment)


if __name__ == "__main__":
    main()
