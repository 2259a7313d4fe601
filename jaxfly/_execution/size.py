"""Splitting a request that cannot fit in memory, or refusing it at once."""

import contextlib
import math
from typing import Any

import jax

from jaxfly._core.tree import is_traced
from jaxfly._execution import devices, programs, tiles
from jaxfly._objective.objective import Objective
from jaxfly._objective.tracing import Program, Traced, trace
from jaxfly._search.history import Record
from jaxfly._search.readings import Outputs
from jaxfly._search.search import Search

# Arrays alive at once, counting temporaries and the host's copies. Rough, and on the high side.
_STATE_COPIES, _WORKING_COPIES, _HISTORY_COPIES = 8, 6, 3
_NOT_WORTH_ASKING = 2**24  # bytes; XLA must compile a program to tell what it needs


def history_rows(search: Search, record: Record) -> int:
    """At most how many rows the budget leads to."""
    generations = float(search.limits.horizon(search.algorithm))
    rows = generations / record.every
    if record.growth > 1:
        rows = min(rows, (1 + math.log1p(generations)) / math.log(record.growth))
    return 2 + math.ceil(rows)


def bytes_per_run(search: Search) -> int:
    numbers = search.algorithm.stored(search.space.dim) + 16
    return _STATE_COPIES * numbers * search.space.dtype.itemsize


def check_size(search: Search, runs: int, record: Record | None) -> None:
    algorithm, dim, size = search.algorithm, search.space.dim, search.space.dtype.itemsize
    n = algorithm.pop_size
    states = runs * bytes_per_run(search)
    working = _WORKING_COPIES * algorithm.footprint(dim) * size
    history = 0
    if record is not None and not is_traced(search.limits.horizon(algorithm)):
        row = 4 + (n * dim if record.swarm else 0)
        history = _HISTORY_COPIES * runs * history_rows(search, record) * row * size
    needed, limit = states + working + history, devices.memory_limit()
    if needed > limit:
        mend = "Lower runs or pop_size"
        if history > needed / 2:
            mend = "Thin the history, with history=100 for example"
        raise ValueError(
            f"runs={runs:,} with pop_size={n:,} and {dim:,} variables needs about "
            f"{needed / 2**30:,.1f} GiB of memory, and there are {limit / 2**30:,.1f} GiB. {mend}."
        )


def traced_to_fit(objective: Objective, search: Search) -> Traced:
    """A batch that needs too much memory is evaluated a few points at a time."""
    traced, at_once = _weighed(trace(objective, search), search), search.algorithm.pop_size
    room = devices.memory_share() // tiles.HEADROOM
    while traced.bytes_per_run > room and at_once > 1 and not objective.batched:
        at_once = max(1, at_once * room // traced.bytes_per_run)
        traced = _weighed(trace(objective.replace(at_once=at_once), search), search)
    if traced.bytes_per_run > devices.memory_limit():
        what, mend = (
            ("one batch", "Lower pop_size")
            if objective.batched
            else ("one point", "Split its work with jax.lax.map")
        )
        raise ValueError(
            f"The objective needs {traced.bytes_per_run / 2**30:,.1f} GiB of memory for {what}, "
            f"and there are {devices.memory_limit() / 2**30:,.1f} GiB. {mend}, or shard its data."
        )
    return traced


def _weighed(traced: Traced, search: Search) -> Traced:
    program, inputs, owners, _ = traced
    needs = min(program.code.most_bytes, _NOT_WORTH_ASKING)
    if program.code.most_bytes > _NOT_WORTH_ASKING:
        shapes = (jax.tree.map(_shape_of, inputs), *search.batch_shapes())
        one_batch = programs.jitted(_one_batch, *shapes, program=program, owners=owners)
        # It may need a caller's named axes. A real fault shows when the search compiles it.
        with contextlib.suppress(Exception):
            needs = one_batch.lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    return traced._replace(bytes_per_run=needs)


def _one_batch(inputs: list[Any], *batch: Any, program: Program) -> Outputs:
    return program.reading(inputs, 0)(*batch)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    like, sharding = jax.typeof(array), devices.spread_of(array)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type, sharding=sharding)
