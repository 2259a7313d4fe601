"""The fused loop: the algorithm's steps and the objective in one program, for large jobs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfly._core.tree import PyTree, take
from jaxfly._execution import devices, fused_steps, programs, tiles
from jaxfly._execution.chunks import row_of
from jaxfly._execution.devices import BY_RUN, EVERYWHERE
from jaxfly._objective.tracing import Program, Traced
from jaxfly._search.history import History, Record
from jaxfly._search.keys import key_of_run
from jaxfly._search.search import Search
from jaxfly._search.start import Start
from jaxfly._search.state import State

# A smaller tile must be compiled, which only a long run repays.
_SHRINK_FROM_GENERATION = 4096
_LONGEST_SHORT_SUM = 64  # variables; XLA's library was the slower at 30, and the faster at 100


def start_run(search: Search, inputs: Any, start: Start, run: Array, *, program: Program) -> State:
    own = start.replace(key=key_of_run(start.key, run))
    return fused_steps.begin(search, program.evaluations_function(search, inputs, run), own)


def advance_run(
    search: Search,
    inputs: Any,
    marks: Array,
    run: Array,
    state: State,
    *,
    program: Program,
    record: Record | None,
) -> tuple[State, History | None]:
    return fused_steps.advance(
        search, program.evaluations_function(search, inputs, run), state, marks, record
    )


class Lanes(NamedTuple):
    runs: np.ndarray  # (lanes,), the index of the run in each lane of the devices' `vmap`s
    numbers: Array  # these two are on the devices
    states: State
    resting_row: History | None  # right for the runs that have no lane


class _Held(NamedTuple):
    """The runs' states. It is replaced in one assignment, so Ctrl-C never finds it half changed."""

    fetched: State  # out of date for the runs that have a lane, unless `is_fresh`
    is_fresh: bool
    summary: State
    lanes: Lanes | None


class FusedLoop:
    """Starts runs, and advances them by a chunk on every device or to the end inside a `jit`."""

    def __init__(
        self, search: Search, traced: Traced, record: Record | None, numbers: np.ndarray
    ) -> None:
        self.search, self.traced, self.record, self.numbers = search, traced, record, numbers
        self.problem = (search, traced.inputs)
        self.rows: list[History] = []
        self.held: Any = None

    def start(self, start: Start) -> State:
        is_inside = devices.is_inside_transformation((self.problem, start))
        options = () if is_inside else self._options()  # only the outermost `jit` may have any
        settings = {"tile_size": self._tile_size(1), "options": options}
        return self._call(start_run, start, (self.numbers,), **settings)

    def finish(self, states: State, marks: Any) -> tuple[State, History | None]:
        settings = {"record": self.record, "tile_size": self._tile_size(1)}
        return self._call(advance_run, marks, (self.numbers, states), **settings)

    def hold(self, states: State) -> None:
        self.held = _Held(states, True, states.summary, None)
        self.users_mesh = devices.users_mesh(self.traced.inputs)
        self.mesh = self.users_mesh or devices.mesh_for(len(self.numbers))
        if not self.users_mesh:
            self.problem = devices.place(self.problem, self.mesh, EVERYWHERE)

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        if self.users_mesh:
            lanes = self._lanes(np.arange(len(self.numbers)), EVERYWHERE)
            states, rows = self.finish(lanes.states, marks)
        else:
            seen, (dealt_at, _) = self.summary(), tiles.reassignment_points(generation)
            runs, tile_size = tiles.assign_lanes(
                np.asarray(seen.running | (seen.nit > dealt_at)),
                self.mesh.size,
                self._tile_size(self.mesh.size),
                may_shrink=dealt_at >= _SHRINK_FROM_GENERATION,
            )
            lanes = self._lanes(runs, BY_RUN)
            states, rows = self._chunk(lanes, marks, tile_size)

        # An empty array comes back with another sharding, for which JAX would compile again.
        states = jax.tree.map(lambda new, old: new if new.size else old, states, lanes.states)
        summary, rows = devices.fetch((states.summary, rows if recorded else None))
        summary = _put(self.held.summary, lanes.runs, summary)
        self.held = _Held(self.held.fetched, False, summary, lanes._replace(states=states))
        if recorded:
            resting = jax.tree.map(lambda leaf: leaf.repeat(recorded, axis=1), lanes.resting_row)
            self.rows.append(_put(resting, lanes.runs, take(rows, np.s_[:, :recorded])))

    def summary(self) -> State:
        return self.held.summary

    def states(self) -> State:
        fetched, is_fresh, _, lanes = self.held
        if lanes is not None and not is_fresh:
            fetched = _put(fetched, lanes.runs, devices.fetch(lanes.states))
            self.held = self.held._replace(fetched=fetched, is_fresh=True)
        return fetched

    def rescued(self) -> State | None:
        return self.held and self.states()

    def _chunk(
        self, lanes: Lanes, marks: np.ndarray, tile_size: int
    ) -> tuple[State, History | None]:
        settings = {
            "mesh": self.mesh,
            "record": self.record,
            "tile_size": tile_size,
            "options": self._options(),
        }
        return self._call(advance_run, marks, (lanes.numbers, lanes.states), **settings)

    def _options(self) -> programs.Options:
        if self.search.algorithm.branches:
            return programs.TINY_KERNELS
        if not tiles.fits_cache(self.search, self.traced.program.code.most_bytes):
            return ()
        sums = programs.SHORT_SUMS if self.search.space.dim <= _LONGEST_SHORT_SUM else ()
        return programs.OLDER_EMITTERS + programs.KERNELS_IN_TURN + sums

    def _lanes(self, runs: np.ndarray, spec: Any) -> Lanes:
        """Place `runs` on the devices. States pass through the host only if runs change lanes."""
        if self.held.lanes is not None and np.array_equal(self.held.lanes.runs, runs):
            return self.held.lanes
        states = self.states()
        placed: tuple[Any, State] = devices.place(
            take((self.numbers, states), runs), self.mesh, spec
        )
        row = None if self.record is None else row_of(self, states)
        return Lanes(runs, *placed, row)

    def _tile_size(self, device_count: int) -> int:
        runs = math.ceil(len(self.numbers) / device_count)
        return tiles.tile_size(self.search, runs, self.traced.bytes_per_run)

    def _call(self, step: Callable[..., Any], shared: Any, per_run: Any, **settings: Any) -> Any:
        arguments = (*self.problem, shared), per_run
        if self.traced.program.is_built_in:  # a program from disk has fixed shardings
            mesh = settings.get("mesh")
            settings["shardings"] = mesh and devices.shardings(mesh)
            arguments = arguments if mesh else jax.device_get(arguments)
        settings |= {"step": step, "traced": self.traced}
        return programs.with_objective(tiles.for_each_run, *arguments, **settings)(*arguments)


def _put(tree: PyTree, runs: np.ndarray, new: PyTree) -> PyTree:
    def put(leaf: np.ndarray, rows: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[runs] = rows
        return leaf

    return jax.tree.map(put, tree, new)
