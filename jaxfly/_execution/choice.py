"""How a JAX objective is called. It follows from the job alone, so that a result always repeats."""

import math

import jax

from jaxfly._core.tree import PyTree, is_traced
from jaxfly._execution import devices, tiles
from jaxfly._objective.tracing import Traced
from jaxfly._search.search import Search

# Relaying costs about 0.05 ms a call, and fusing seconds for each new objective. Those it wins back
# on a long job, or on one of many runs that is repeated.
_MOST_RUNS, _MOST_CALLS = 10, 25_000
_MOST_CALLS_ONCE = 200_000
_MOST_NUMBERS_FOR_ONE = 2**16


def is_inside_transformation(arguments: PyTree) -> bool:
    """Inside `jit` even a constant is traced; `vmap` shows only in the arguments."""
    return is_traced((arguments, jax.device_put(0)))


def are_many(runs: int) -> bool:
    return runs > _MOST_RUNS


def suits_relay(search: Search, traced: Traced, runs: int, *, once: bool = False) -> bool:
    """Whether a job is small, or done only `once`, and loses nothing by waiting for Python."""
    if devices.is_accelerator() or jax.process_count() > 1:
        return False
    if traced.program.code.uses_mesh or devices.users_mesh(traced.inputs):
        return False
    batches = float(search.limits.horizon(search.algorithm)) * search.algorithm.steps
    if once and are_many(runs):
        return batches * math.ceil(runs / tiles.tile_width(search, runs)) <= _MOST_CALLS_ONCE
    return not are_many(runs) and runs * batches <= _MOST_CALLS


def suits_one_thread(search: Search, runs: int) -> bool:
    """Whether a relayed job's steps are too small to gain from more, and on one device anyway."""
    is_small = search.algorithm.footprint(search.space.dim) <= _MOST_NUMBERS_FOR_ONE
    return is_small and not are_many(runs) and devices.mesh_for(runs).size == 1
