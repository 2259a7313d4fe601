"""The whole of BBOB from the command line, beside pycma with COCO's own functions."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import cocoex
import numpy as np

from experiments import common, rivals
from experiments.speed.timing import RUNS, Rows

DIM, BUDGET = 10, 20_000
PYCMA_RUNS = 2  # of each function; its time is scaled up to all of them


def _spend(problem: Any, random: np.random.Generator) -> None:
    strategies = rivals.restarts(lambda: random.uniform(-4, 4, DIM), 2, random)
    rivals.spend(BUDGET, rivals.batches(strategies, lambda xs: problem(np.array(xs)).tolist()))


def _pycma(function: int) -> list[dict[str, Any]]:
    """Like the command, it spends the whole budget and has no target."""
    began = time.perf_counter()
    for instance in range(1, PYCMA_RUNS + 1):
        _spend(cocoex.BareProblem("bbob", function, DIM, instance), np.random.default_rng(instance))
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
