"""The fused loop: the algorithm's steps and the objective in one program, for large jobs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxfly._core.tree import take
from jaxfly._execution import devices, loop, programs, tiles
from jaxfly._execution.devices import BY_RUN, EVERYWHERE
from jaxfly._execution.tracing import Code, Traced
from jaxfly._search.history import History, Record
from jaxfly._search.keys import key_of_run
from jaxfly._search.search import Search
from jaxfly._search.state import State

# A narrower tile must be compiled, which only a long run repays.
_NARROW_FROM_GENERATION = 4096


def start_all(
    search: Search, inputs: list[Any], key: Array, x0: Array | None, runs: Array, code: Code
) -> State:
    def start(run: Array) -> State:
        return loop.start(search, code.reading(inputs), key_of_run(key, run), x0)

    return tiles.over_tiles(start, runs, tiles.tile_width(search, len(runs)))


def advance_all(
    search: Search,
    inputs: list[Any],
    states: State,
    marks: Array,
    *,
    code: Code,
    record: Record | None,
    width: int,
) -> tuple[State, History | None]:
    def advance(state: State) -> tuple[State, History | None]:
        return loop.advance(search, code.reading(inputs), state, marks, record)

    return tiles.over_tiles(advance, states, width)


def advance_sharded(*arguments: Any, mesh: Mesh, **static: Any) -> tuple[State, History | None]:
    """Runs share nothing, so each device loops on its own and never waits for another."""
    return jax.shard_map(
        functools.partial(advance_all, **static),
        mesh=mesh,
        in_specs=(EVERYWHERE, EVERYWHERE, BY_RUN, EVERYWHERE),
        out_specs=BY_RUN,
        check_vma=False,
    )(*arguments)


class FusedLoop:
    """Starts runs, and advances them by a chunk on every device or to the end inside a `jit`."""

    def __init__(self, search: Search, traced: Traced, record: Record | None) -> None:
        self.search, self.traced, self.record = search, traced, record
        self.problem = (search, traced.inputs)
        self.mesh: Mesh | None = None

    def start(self, key: Array, x0: Array | None, runs: Array) -> State:
        return self._call(start_all, key, x0, runs)

    def finish(self, states: State, marks: Any) -> tuple[State, History | None]:
        width = tiles.tile_width(self.search, len(states.nit))
        return self._call(advance_all, states, marks, record=self.record, width=width)

    def advance(
        self, states: State, generation: int, marks: np.ndarray
    ) -> tuple[np.ndarray, State, History | None]:
        if devices.is_users_business(self.traced.inputs):
            return np.arange(len(states.nit)), *jax.device_get(self.finish(states, marks))
        if self.mesh is None:
            self.mesh = devices.mesh_for(len(states.nit))
            self.problem = devices.place(self.problem, self.mesh, EVERYWHERE)
        width = tiles.tile_width(self.search, math.ceil(len(states.nit) / self.mesh.size))
        dealt_at, _ = tiles.dealing_points(generation)
        live = np.asarray(states.running | (states.nit > dealt_at))
        runs, width = tiles.deal(live, self.mesh.size, width, dealt_at >= _NARROW_FROM_GENERATION)
        advanced = self._call(
            advance_sharded,
            devices.place(take(states, runs), self.mesh, BY_RUN),
            marks,
            options=programs.WIDE_VECTORS + programs.TINY_KERNELS * self.search.algorithm.branches,
            mesh=self.mesh,
            record=self.record,
            width=width,
        )
        states, rows = devices.fetch(advanced)
        return runs, states, rows

    def _call(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        arguments = (*self.problem, *arguments)
        settings |= {"code": self.traced.code, "owners": self.traced.owners}
        return programs.jitted(function, *arguments, **settings)(*arguments)
