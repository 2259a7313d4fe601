"""Which loop runs a job. It follows from the job alone, so that a result always repeats."""

import jax

from jaxfly._core.tree import PyTree, is_traced
from jaxfly._search.search import Search

# The host's loop costs about 0.1 ms a batch, and the fused one seconds for each new objective.
_MOST_RUNS, _MOST_BATCHES = 10, 25_000


def is_inside_transformation(arguments: PyTree) -> bool:
    """Inside `jit` even a constant is traced; `vmap` shows only in the arguments."""
    return is_traced((arguments, jax.device_put(0)))


def suits_host(search: Search, runs: int) -> bool:
    """Whether a job is small, and on a device that loses nothing by waiting for Python."""
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return False
    batches = float(search.limits.horizon(search.algorithm)) * search.algorithm.steps
    return runs <= _MOST_RUNS and runs * batches <= _MOST_BATCHES
