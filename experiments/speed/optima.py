"""`find_minima` on small problems, beside L-BFGS-B from random starts and SciPy's `shgo`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfly
from experiments.niching import restarts
from experiments.speed.timing import Rows, seconds

BUDGET = 5000


def himmelblau(x: Any, xp: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def roots(x: Any, xp: Any) -> Any:
    return xp.sin(x[0]) ** 2


def wells(x: Any, xp: Any) -> Any:
    return xp.sum(x**4 - 16 * x**2 + 5 * x, axis=0)


PROBLEMS = {
    "11 roots of a sine": (roots, [(-1, 33)]),
    "Himmelblau's 4": (himmelblau, [(-6, 6)] * 2),
    "16 wells in 4 variables": (wells, [(-5, 5)] * 4),
}


def _jobs(fun: Callable[..., Any], bounds: Any) -> dict[str, Callable[[], int]]:
    """Each returns how many optima it reports."""
    ours, theirs = functools.partial(fun, xp=jnp), functools.partial(fun, xp=np)
    return {
        "jaxfly": lambda: int(jaxfly.find_minima(ours, bounds, max_evals=BUDGET).count),
        "L-BFGS-B": lambda: len(restarts(lambda xs: theirs(xs.T), bounds, BUDGET, 0)[0]),
        "shgo": lambda: len(optimize.shgo(theirs, bounds, n=256, sampling_method="sobol").xl),
    }


def small_problems() -> Rows:
    for name, problem in PROBLEMS.items():
        jobs = _jobs(*problem)
        times = zip(jobs.items(), seconds(*jobs.values(), rounds=3), strict=True)
        yield {"problem": name} | {who: [round(time, 4), job()] for (who, job), time in times}


def tenfold() -> Rows:
    fun, bounds = functools.partial(wells, xp=jnp), [(-5, 5)] * 4
    programs = [
        jax.jit(lambda most=most: jaxfly.find_minima(fun, bounds, max_evals=most, size=16).x)
        .lower()
        .compile()
        for most in (10_000, 100_000)
    ]
    less, more = seconds(*programs, rounds=3)
    memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
    yield {"time": more / less, "memory": memory[1] / memory[0]}
