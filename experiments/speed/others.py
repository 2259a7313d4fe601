"""`de`, `pso` and `hybrid` against evosax and SciPy."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, PSO, DifferentialEvolution
from scipy.optimize import differential_evolution

import jaxfly
from experiments.speed.timing import REACH, RUNS, Rows, box, seconds, sphere

EVALUATIONS = 20_000


def _ours(name: str, n: int, d: int, key: jax.Array) -> jax.Array:
    algorithm = name if name == "hybrid" else getattr(jaxfly, name)(n)
    return jaxfly.minimize(
        sphere, box(d), key=key, algorithm=algorithm, max_iter=EVALUATIONS // n
    ).x


def _theirs(kind: Any, n: int, d: int, key: jax.Array) -> jax.Array:
    strategy = kind(population_size=n, solution=jnp.zeros(d))
    params, keys = strategy.default_params, jax.random.split(key, (EVALUATIONS // n + 1, 2))
    first = jax.random.uniform(keys[0, 0], (n, d), minval=-REACH, maxval=REACH)
    start = (first[0],) if kind is CMA_ES else (first, jax.vmap(sphere)(first))

    def generation(state: Any, keys: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(keys[0], state, params)
        return strategy.tell(keys[1], points, jax.vmap(sphere)(points), state, params)[0], None

    return jax.lax.scan(generation, strategy.init(keys[0, 1], *start, params), keys[1:])[
        0
    ].best_solution


def against_evosax() -> Rows:
    """Both under one `jit` of one `vmap` over 50 keys, and so on one device, in equal batches."""
    keys = jax.random.split(jax.random.key(0), RUNS)
    pairs = (("de", DifferentialEvolution), ("pso", PSO), ("hybrid", CMA_ES))
    for (name, kind), d in itertools.product(pairs, (10, 30)):
        n = 4 + int(3 * np.log(d)) if name == "hybrid" else 50
        sides = (functools.partial(_ours, name, n, d), functools.partial(_theirs, kind, n, d))
        jobs = (functools.partial(jax.jit(jax.vmap(side)), keys) for side in sides)
        ours, theirs = (time / RUNS / EVALUATIONS * 1e6 for time in seconds(*jobs, rounds=3))
        yield {
            "algorithm": name,
            "peer": kind.__name__,
            "n": n,
            "d": d,
            "jaxfly_us": ours,
            "evosax_us": theirs,
        }


def against_scipy() -> Rows:
    """Fifty runs on Rastrigin's function, d = 10, with 19,950 evaluations each."""
    problem, members = jaxfly.problems.get("wang2014/rastrigin", 10), 150
    generations = EVALUATIONS // members

    def rastrigin(x: np.ndarray) -> np.ndarray:
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)), axis=0)

    def theirs() -> list[float]:
        options = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
        solve = functools.partial(differential_evolution, rastrigin, problem.bounds, **options)
        return [solve(maxiter=generations - 1, rng=seed).fun for seed in range(RUNS)]

    def ours() -> jax.Array:
        return problem.solve(runs=RUNS, max_evals=generations * members).fun

    for name, job, time in zip(
        ("jaxfly", "SciPy"), (ours, theirs), seconds(ours, theirs, rounds=3), strict=True
    ):
        yield {"library": name, "seconds": time, "median_value": float(np.median(job()))}
