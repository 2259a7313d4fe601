"""The fused loop: the algorithm's steps and the objective in one program, for large jobs."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxfly._core.tree import PyTree, take
from jaxfly._execution import devices, loop, programs, tiles
from jaxfly._execution.chunks import MOST_ROWS_PER_CHUNK, row_of
from jaxfly._execution.devices import BY_RUN, EVERYWHERE
from jaxfly._execution.relay import Relayed
from jaxfly._objective.tracing import Program, Traced
from jaxfly._search.history import History, Record
from jaxfly._search.keys import key_of_run
from jaxfly._search.search import Search
from jaxfly._search.start import Start
from jaxfly._search.state import State

# A narrower tile must be compiled, which only a long run repays.
_NARROW_FROM_GENERATION = 4096


def start_all(
    search: Search,
    inputs: Any,
    numbers: Array,
    start: Start,
    *,
    program: Program | Relayed,
    width: int,
) -> State:
    def begin(run: Array) -> State:
        own = start.replace(key=key_of_run(start.key, run))
        return loop.begin(search, program.reader(search, inputs, run), own)

    return tiles.over_tiles(begin, numbers, width)


def advance_all(
    search: Search,
    inputs: Any,
    numbers: Array,
    states: State,
    marks: Array,
    *,
    program: Program | Relayed,
    record: Record | None,
    width: int,
) -> tuple[State, History | None]:
    def advance(lane: tuple[Array, State]) -> tuple[State, History | None]:
        run, state = lane
        return loop.advance(search, program.reader(search, inputs, run), state, marks, record)

    return tiles.over_tiles(advance, (numbers, states), width)


def advance_sharded(*arguments: Any, mesh: Mesh, **static: Any) -> tuple[State, History | None]:
    """Runs share nothing, so each device loops on its own and never waits for another."""
    return jax.shard_map(
        functools.partial(advance_all, **static),
        mesh=mesh,
        in_specs=(EVERYWHERE, EVERYWHERE, BY_RUN, BY_RUN, EVERYWHERE),
        out_specs=BY_RUN,
        check_vma=False,
    )(*arguments)


class Lanes(NamedTuple):
    runs: np.ndarray  # the place of each lane's run among all
    numbers: Array  # these two are on the devices
    states: State
    resting_row: History | None  # right for the runs that have no lane


class _Held(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half changed."""

    fetched: State  # out of date for the runs that have a lane, unless `is_fresh`
    is_fresh: bool
    outline: State
    lanes: Lanes | None


class FusedLoop:
    """Starts runs, and advances them by a chunk on every device or to the end inside a `jit`."""

    most_rows = MOST_ROWS_PER_CHUNK

    def __init__(
        self, search: Search, traced: Traced, record: Record | None, numbers: np.ndarray
    ) -> None:
        self.search, self.traced, self.record, self.numbers = search, traced, record, numbers
        self.problem = (search, traced.inputs)
        self.rows: list[History] = []
        self.held: Any = None

    def start(self, start: Start) -> State:
        return self._call(start_all, self.numbers, start, width=self._width(1))

    def finish(self, states: State, marks: Any) -> tuple[State, History | None]:
        settings = {"record": self.record, "width": self._width(1)}
        return self._call(advance_all, self.numbers, states, marks, **settings)

    def hold(self, states: State) -> None:
        self.held = _Held(states, True, states.outline, None)
        self.users_mesh = devices.users_mesh(self.traced.inputs)
        self.mesh = self.users_mesh or devices.mesh_for(len(self.numbers))
        if not self.users_mesh:
            self.problem = self._placed(self.problem, EVERYWHERE)

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        if self.users_mesh:
            lanes = self._lanes(np.arange(len(self.numbers)), EVERYWHERE)
            states, rows = self.finish(lanes.states, marks)
        else:
            seen, (dealt_at, _) = self.glance(), tiles.dealing_points(generation)
            runs, width = tiles.deal(
                np.asarray(seen.running | (seen.nit > dealt_at)),
                self.mesh.size,
                self._width(self.mesh.size),
                may_narrow=dealt_at >= _NARROW_FROM_GENERATION,
            )
            lanes = self._lanes(runs, BY_RUN)
            states, rows = self._chunk(lanes, marks, width)

        # An empty array comes back with another sharding, for which JAX would compile again.
        states = jax.tree.map(lambda new, old: new if new.size else old, states, lanes.states)
        outline, rows = devices.fetch((states.outline, rows if recorded else None))
        outline = _put(self.held.outline, lanes.runs, outline)
        self.held = _Held(self.held.fetched, False, outline, lanes._replace(states=states))
        if recorded:
            resting = jax.tree.map(lambda leaf: leaf.repeat(recorded, axis=1), lanes.resting_row)
            self.rows.append(_put(resting, lanes.runs, take(rows, np.s_[:, :recorded])))

    def glance(self) -> State:
        return self.held.outline

    def states(self) -> State:
        fetched, is_fresh, _, lanes = self.held
        if lanes is not None and not is_fresh:
            fetched = _put(fetched, lanes.runs, devices.fetch(lanes.states))
            self.held = self.held._replace(fetched=fetched, is_fresh=True)
        return fetched

    def rescued(self) -> State | None:
        return self.held and self.states()

    @property
    def _options(self) -> programs.Options:
        return programs.WIDE_VECTORS + programs.TINY_KERNELS * self.search.algorithm.branches

    def _chunk(self, lanes: Lanes, marks: np.ndarray, width: int) -> tuple[State, History | None]:
        settings = {
            "mesh": self.mesh,
            "record": self.record,
            "width": width,
            "options": self._options,
        }
        return self._call(advance_sharded, lanes.numbers, lanes.states, marks, **settings)

    def _placed(self, tree: Any, spec: Any) -> Any:
        return devices.place(tree, self.mesh, spec)

    def _lanes(self, runs: np.ndarray, spec: Any) -> Lanes:
        """States pass through the host only when runs are to change places."""
        if self.held.lanes is not None and np.array_equal(self.held.lanes.runs, runs):
            return self.held.lanes
        states = self.states()
        placed = self._placed(take((self.numbers, states), runs), spec)
        row = None if self.record is None else row_of(self, states)
        return Lanes(runs, placed[0], placed[1], row)

    def _width(self, device_count: int) -> int:
        runs = math.ceil(len(self.numbers) / device_count)
        return tiles.tile_width(self.search, runs, self.traced.bytes_per_run)

    def _call(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        arguments = (*self.problem, *arguments)
        settings |= {"program": self.traced.program, "owners": self.traced.owners}
        return programs.jitted(function, *arguments, **settings)(*arguments)


def _put(tree: PyTree, runs: np.ndarray, new: PyTree) -> PyTree:
    def put(leaf: np.ndarray, rows: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[runs] = rows
        return leaf

    return jax.tree.map(put, tree, new)
