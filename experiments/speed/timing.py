"""How everything here is timed."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxfly

Rows = Iterator[dict[str, Any]]
RUNS, REACH = 50, 5.12


def sphere(x: Any) -> Any:
    """Works on NumPy's arrays and on JAX's."""
    return (x * x).sum()


def box(dim: int, dtype: type = np.float64) -> jaxfly.Box:
    return jaxfly.Box(np.full(dim, -REACH, dtype), np.full(dim, REACH, dtype))


def seconds(*jobs: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Each job's median time. They take turns, so that a slow spell of the machine hits all.

    The first round compiles and is not counted.
    """
    times = np.empty((rounds + 1, len(jobs)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        jax.block_until_ready(jobs[index]())
        times[turn, index] = time.perf_counter() - began
    return np.median(times[1:], axis=0).tolist()
