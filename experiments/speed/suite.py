"""The whole of BBOB from the command line, beside pycma with COCO's own functions."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import cma
import cocoex
import numpy as np

from experiments import common
from experiments.speed.timing import RUNS, Rows

DIM, BUDGET = 10, 20_000
PYCMA_RUNS = 2  # of each function; its time is scaled up to all of them


def _pycma(function: int) -> list[dict[str, Any]]:
    """Like the command, it spends the whole budget and has no target."""
    began = time.perf_counter()
    for instance in range(1, PYCMA_RUNS + 1):
        problem = cocoex.BareProblem("bbob", function, DIM, instance)
        random, population, left = np.random.default_rng(instance), None, BUDGET
        while left > 0:
            options = {"verbose": -9, "seed": left} | (
                {"popsize": population} if population else {}
            )
            strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, DIM), 2, options)
            while left > 0 and not strategy.stop():
                points = strategy.ask()
                strategy.tell(points, problem(np.array(points)).tolist())
                left -= len(points)
            population = 2 * strategy.popsize
    return [{"function": function, "seconds": time.perf_counter() - began}]


def whole_suite() -> Rows:
    command = f"bench --problems bbob --dim {DIM} --algorithms cma-es --max-evals {BUDGET} --out"
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxfly", *command.split(), f"{folder}/runs"],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/empty"},
            capture_output=True,
            check=True,
        )
        ours = time.perf_counter() - began
    busy = sum(row["seconds"] for row in common.on_all_cores(_pycma, zip(range(1, 25))))
    yield {"jaxfly_seconds": ours, "pycma_seconds": busy / os.cpu_count() * RUNS / PYCMA_RUNS}
