"""The same objective with new data. It is a script too, so that an older release can run it."""

import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxfly

FIRST_RELEASE = "ae703be"  # 0.1.0


def rosenbrock(x: Any, steepness: Any) -> Any:
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def _times(algorithm: str) -> list[float]:
    """Of a plain call and of one inside `jax.jit`, which take turns."""

    def solve(steepness: Any) -> Any:
        return jaxfly.minimize(
            rosenbrock, [(-5.0, 5.0)] * 5, args=(steepness,), algorithm=algorithm
        )

    jobs, times = (solve, jax.jit(solve)), np.empty((22, 2))
    for turn, index in itertools.product(range(len(times)), range(2)):
        began = time.perf_counter()
        jobs[index](np.float32(100 + turn)).x.block_until_ready()
        times[turn, index] = time.perf_counter() - began
    return np.median(times[1:], axis=0).tolist()


def with_new_data() -> Iterator[dict[str, Any]]:
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.check_output(["git", "archive", FIRST_RELEASE, "jaxfly"], cwd=root)
        subprocess.run(["tar", "-x"], input=files, cwd=old, check=True)
        for algorithm in ("hybrid", "ad-ifa"):
            command = [sys.executable, "-c", Path(__file__).read_text(), algorithm]
            (plain, inside), (before, _) = (
                json.loads(subprocess.check_output(command, cwd=folder)) for folder in (root, old)
            )
            yield {
                "algorithm": algorithm,
                "plain": plain,
                "in_jit": inside,
                "first_release": before,
            }


if __name__ == "__main__":
    print(json.dumps(_times(sys.argv[1])))
