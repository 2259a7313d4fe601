"""One person with one problem: Rosenbrock's function, 5 variables and 10,000 evaluations."""

import itertools
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from experiments import rivals
from experiments.speed.timing import Rows, seconds

BOUNDS, EVALUATIONS = [(-5.0, 5.0)] * 5, 10_000
_steepness = itertools.count(100)


def rosenbrock(xp: Any, steepness: float | None = None) -> Callable[[Any], Any]:
    """Each has a constant of its own, as after an edit."""
    a = steepness or next(_steepness)
    return lambda x: xp.sum(a * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _pycma() -> None:
    """Restarted until the budget is spent, with neither bounds nor logs."""
    fun = rosenbrock(np)
    strategies = rivals.restarts(lambda: np.zeros(5), 2, np.random.default_rng(0), growth=1)
    rivals.spend(EVALUATIONS, rivals.batches(strategies, lambda xs: list(map(fun, xs))))


def _first_call(cache: str | None, steepness: float) -> float:
    jax.config.update("jax_compilation_cache_dir", cache)
    began = time.perf_counter()
    jaxfly.minimize(rosenbrock(jnp, steepness), BOUNDS).fun.block_until_ready()
    return time.perf_counter() - began


def _in_new_process(cache: str | None) -> float:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_first_call, cache, next(_steepness)).result()


def one_problem() -> Rows:
    jobs = {
        "pycma": _pycma,
        "a new JAX objective": lambda: jaxfly.minimize(rosenbrock(jnp), BOUNDS),
        "a new NumPy objective": lambda: jaxfly.minimize(rosenbrock(np), BOUNDS, jit=False),
        "a new JAX objective, with history": lambda: jaxfly.minimize(
            rosenbrock(jnp), BOUNDS, history=True
        ),
    }
    with jax.enable_x64(False):
        times = dict(zip(jobs, seconds(*jobs.values(), rounds=9), strict=True))
    times["first call in a process"] = float(np.median([_in_new_process(None) for _ in range(3)]))
    with tempfile.TemporaryDirectory() as cache:
        cached = [_in_new_process(cache) for _ in range(4)][1:]
    times["first call, with another objective's disk cache"] = float(np.median(cached))
    yield from ({"job": job, "seconds": spent} for job, spent in times.items())
