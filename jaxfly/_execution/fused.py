"""The compiled loop. The objective is fused into it, or relayed to an executable of its own."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, SingleDeviceSharding

from jaxfly._core.tree import PyTree, take
from jaxfly._execution import choice, devices, loop, old_cache, programs, tiles
from jaxfly._execution.chunks import FEW_ROWS_PER_CHUNK, MOST_ROWS_PER_CHUNK, row_of
from jaxfly._execution.devices import BY_RUN, EVERYWHERE
from jaxfly._execution.relay import Relay, Relayed
from jaxfly._objective.tracing import Program, Traced
from jaxfly._search.history import History, Record
from jaxfly._search.keys import key_of_run
from jaxfly._search.readings import Form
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


class _Lanes(NamedTuple):
    runs: np.ndarray  # the place of each lane's run among all
    numbers: Array  # these two are on the devices
    states: State
    resting_row: History | None  # right for the runs that have no lane


class _Held(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half changed."""

    fetched: State  # out of date for the runs that have a lane, unless `is_fresh`
    is_fresh: bool
    outline: State
    lanes: _Lanes | None


class FusedLoop:
    """Starts runs, and advances them by a chunk on every device or to the end inside a `jit`.

    With a `relay`, it may be given one `device` of its own.
    """

    def __init__(
        self,
        search: Search,
        traced: Traced,
        record: Record | None,
        numbers: np.ndarray,
        *,
        relay: Relay | None = None,
        device: SingleDeviceSharding | None = None,
    ) -> None:
        self.search, self.traced, self.record, self.numbers = search, traced, record, numbers
        self.relay, self.device = relay, device
        self.problem = (jax.device_get(search), None) if relay else (search, traced.inputs)
        self.is_small = relay is not None and not choice.are_many(len(numbers))
        self.most_rows = FEW_ROWS_PER_CHUNK if relay else MOST_ROWS_PER_CHUNK
        self.rows: list[History] = []
        self.held: Any = None

    def start(self, start: Start) -> State:
        form, rows = self.relay.first_form if self.relay else None, start.starts
        # At the later batches' width, the first one needs no executable of its own.
        width = self._width(devices.mesh_for(len(self.numbers)).size if self.relay else 1)
        settings: Any = {"width": width, "options": programs.QUICK if self.relay else ()}
        start = jax.device_get(start) if self.relay else start
        return self._call(start_all, self.numbers, start, form=form, rows=rows, **settings)

    def finish(self, states: State, marks: Any) -> tuple[State, History | None]:
        settings: Any = {"record": self.record, "width": self._width(1)}
        return self._call(advance_all, self.numbers, states, marks, **settings)

    def hold(self, states: State) -> None:
        self.held = _Held(states, True, states.outline, None)
        self.users_mesh = devices.users_mesh(self.traced.inputs)
        self.mesh = self.users_mesh or devices.mesh_for(len(self.numbers))
        # Placing a state's many arrays would take longer than a small search does.
        self.is_placed = self.relay is None or self.mesh.size > 1
        if self.is_placed and not self.users_mesh:
            self.problem = devices.place(self.problem, self.mesh, EVERYWHERE)

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        try:
            self._advance(generation, marks, recorded)
        except Exception:
            # A failure loses the chunk, but the answers before it lead to the same states again.
            if self.relay and self.mesh.size == 1 and self._width(1) == len(self.numbers):
                end = generation + len(self.relay.answers) // self.search.algorithm.steps
                if generation < end < marks[-1]:
                    self.relay.replays = True
                    self._advance(generation, marks.clip(max=end), sum(marks[:recorded] <= end))
            raise

    def _advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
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
            options = programs.WIDE_VECTORS + programs.TINY_KERNELS * self.search.algorithm.branches
            record = self.record
            if self.relay and not (record and record.swarm):  # one program for any history, or none
                record, marks = Record(), np.pad(marks, (0, self.most_rows - len(marks)))
            settings: Any = {
                "record": record,
                "width": width,
                "options": programs.QUICK if self.is_small else options,
                "form": lanes.states.form,
            }
            advance = advance_sharded if self.is_placed else advance_all
            settings |= {"mesh": self.mesh} if self.is_placed else {}
            states, rows = self._call(advance, lanes.numbers, lanes.states, marks, **settings)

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

    def _lanes(self, runs: np.ndarray, spec: Any) -> _Lanes:
        """States pass through the host only when runs are to change places."""
        if self.held.lanes is not None and np.array_equal(self.held.lanes.runs, runs):
            return self.held.lanes
        states = self.states()
        dealt: Any = take((self.numbers, states), runs)
        dealt = devices.place(dealt, self.mesh, spec) if self.is_placed else dealt
        row = None if self.record is None else row_of(self, states)
        return _Lanes(runs, dealt[0], dealt[1], row)

    def _width(self, device_count: int) -> int:
        runs = math.ceil(len(self.numbers) / device_count)
        return tiles.tile_width(self.search, runs, self.traced.bytes_per_run)

    def _call(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        form: Form | None = None,
        rows: int = 0,
        **settings: Any,
    ) -> Any:
        """A relay must know the readings' `form`, and if a batch has more `rows` than usual."""
        if self.relay is None or form is None:
            arguments = (*self.problem, *arguments)
            settings |= {"program": self.traced.program, "owners": self.traced.owners}
            return programs.jitted(function, *arguments, **settings)(*arguments)
        rows = max(rows, self.search.algorithm.pop_size)
        with self.relay.serving(form, rows, settings["width"]) as ticket:
            arguments = (self.problem[0], ticket, *arguments)
            call = programs.jitted(
                function, *arguments, program=Relayed(form), device=self.device, **settings
            )
            call = old_cache.compiled(call, *arguments) if old_cache.is_in_use() else call
            return jax.block_until_ready(call(*arguments))


def _put(tree: PyTree, runs: np.ndarray, new: PyTree) -> PyTree:
    def put(leaf: np.ndarray, rows: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[runs] = rows
        return leaf

    return jax.tree.map(put, tree, new)
