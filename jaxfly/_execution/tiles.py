"""Many runs at once: vectorised in tiles, tile after tile on each device, live runs first.

A tile is small enough to stay in a CPU's cache, and bounds the memory of a large request.
A tile of finished runs costs nothing, so packing live runs together needs no new shape.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxfly._core.tree import PyTree, take
from jaxfly._execution import devices, loop
from jaxfly._execution.devices import BY_RUN, EVERYWHERE
from jaxfly._execution.objective import Objective
from jaxfly._execution.programs import program
from jaxfly._search.history import History, Record
from jaxfly._search.keys import key_of_run
from jaxfly._search.search import Search, State

_CPU_TILE_NUMBERS = 2**15
_ACCELERATOR_BYTES_PER_NUMBER = 128
# A narrower tile must be compiled, which only a long run repays.
_NARROW_FROM_GENERATION = 4096


def tile_width(search: Search, runs: int) -> int:
    """The width that splits `runs` evenly into the fewest tiles that fit."""
    room = 0 if search.algorithm.branches else _CPU_TILE_NUMBERS
    if jax.default_backend() != "cpu":
        room = devices.memory_limit() // _ACCELERATOR_BYTES_PER_NUMBER
    widest = max(1, room // search.algorithm.footprint(search.space.dim))
    return math.ceil(runs / math.ceil(runs / widest))


def _over_tiles(function: Callable[[Any], Any], per_run: PyTree, width: int) -> PyTree:
    """`vmap(function)`, `width` runs at a time. The last tile is filled up with repeats."""
    runs = len(jax.tree.leaves(per_run)[0])
    tiles = math.ceil(runs / width)
    if width == 1:  # without `vmap`, a run skips all the work that it does not need itself
        return lax.map(function, per_run)
    if tiles == 1:
        return jax.vmap(function)(per_run)
    if runs % width:
        per_run = take(per_run, np.arange(tiles * width) % runs)
    tiled = jax.tree.map(lambda leaf: leaf.reshape(tiles, width, *leaf.shape[1:]), per_run)
    results = lax.map(jax.vmap(function), tiled)
    return jax.tree.map(lambda leaf: leaf.reshape(tiles * width, *leaf.shape[2:])[:runs], results)


@program()
def start_all(
    search: Search, objective: Objective, key: Array, x0: Array | None, runs: Array
) -> State:
    def start(run: Array) -> State:
        return loop.start(search, objective, key_of_run(key, run), x0)

    return _over_tiles(start, runs, tile_width(search, len(runs)))


@program(static_argnames=("record", "width"))
def advance_all(
    search: Search,
    objective: Objective,
    states: State,
    marks: Array,
    record: Record | None,
    width: int,
) -> tuple[State, History | None]:
    return _over_tiles(lambda s: loop.advance(search, objective, s, marks, record), states, width)


@program(
    static_argnames=("record", "width", "mesh"),
    compiler_options={
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_use_fusion_emitters": False,
    },  # ignored without AVX-512
)
def advance_sharded(
    search: Search,
    objective: Objective,
    states: State,
    marks: Array,
    record: Record | None,
    width: int,
    mesh: Mesh,
) -> tuple[State, History | None]:
    """Runs share nothing, so each device loops on its own and never waits for another."""
    return jax.shard_map(
        functools.partial(advance_all, record=record, width=width),
        mesh=mesh,
        in_specs=(EVERYWHERE, EVERYWHERE, BY_RUN, EVERYWHERE),
        out_specs=BY_RUN,
        check_vma=False,
    )(search, objective, states, marks)


def packing_points(generation: int) -> tuple[int, int]:
    """The generations on either side of this one at which runs are packed afresh.

    They are fixed, not timed, because a tile's width can change its rounding.
    """
    interval = max(256, 2 ** generation.bit_length() // 8)
    last = generation - generation % interval
    return last, last + interval


def pack(
    live: np.ndarray, device_count: int, width: int, may_narrow: bool
) -> tuple[np.ndarray, int]:
    """Which run each lane holds, device after device, and the tiles' width."""
    lanes = width * math.ceil(len(live) / device_count / width)
    while may_narrow and width > 1 and live.sum() <= device_count * math.ceil(width / 4):
        lanes = width = math.ceil(width / 4)
    live_first = np.argsort(~live, kind="stable")
    dealt = live_first[np.minimum(np.arange(lanes * device_count), len(live) - 1)]
    return dealt.reshape(lanes, device_count).T.ravel(), width


class Sharded:
    """Advances runs held on the host by a chunk, on every device."""

    def __init__(
        self, search: Search, objective: Objective, runs: int, record: Record | None
    ) -> None:
        self.mesh = devices.mesh_for(runs)
        self.width = tile_width(search, math.ceil(runs / self.mesh.size))
        self.problem = devices.place((search, objective), self.mesh, EVERYWHERE)
        self.record = record

    def __call__(
        self, states: State, generation: int, marks: np.ndarray
    ) -> tuple[np.ndarray, State, History | None]:
        packed_at, _ = packing_points(generation)
        live = np.asarray(states.running | (states.nit > packed_at))
        runs, width = pack(live, self.mesh.size, self.width, packed_at >= _NARROW_FROM_GENERATION)
        lanes = devices.place(take(states, runs), self.mesh, BY_RUN)
        advanced = advance_sharded(*self.problem, lanes, marks, self.record, width, self.mesh)
        states, rows = devices.fetch(advanced)
        return runs, states, rows
