"""The host's loop: Python calls the algorithm's step and the objective in turn.

The step's program never sees the objective or the history's settings, so it is compiled once for
an algorithm and a shape. It serves small jobs, and every job with `jit=False`.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfly._core.tree import PyTree, when
from jaxfly._execution import programs
from jaxfly._execution.packing import Packed, pack
from jaxfly._execution.tiles import over_tiles, tile_width
from jaxfly._objective.ledger import Batch, Ledger
from jaxfly._objective.tracing import Program, Traced
from jaxfly._search.history import History, Record, snapshots
from jaxfly._search.keys import key_of_run
from jaxfly._search.readings import Form, Outputs, Readings
from jaxfly._search.search import Search
from jaxfly._search.start import Known, Start
from jaxfly._search.state import State
from jaxfly.parts import Proposal

# Waiting for XLA's thread costs more than a step, so a traced objective's calls are queued ahead.
# Once every run has ended they evaluate nothing.
_GENERATIONS_AHEAD = 32


def _for_each_run(search: Search, step: Callable[..., Any], *per_run: Any) -> Any:
    runs = len(jax.tree.leaves(per_run)[0])
    return over_tiles(lambda one: step(*one), per_run, tile_width(search, runs))


def _first(search: Search, key: Array, x0: Array | None, runs: Array) -> tuple[Array, Batch]:
    def first(run: Array) -> tuple[Array, Batch]:
        own_key = key_of_run(key, run)
        swarm = search.first_swarm(own_key, x0)
        keys = search.noise_keys(own_key, None, len(swarm.x))
        return own_key, Batch(swarm.x, search.points(swarm), keys, swarm.live, jnp.int32(0))

    return jax.vmap(first)(runs)


def _begin(
    search: Search, keys: Array, x: Array, readings: Any, starts: Array, known: Known | None
) -> Packed[State]:
    def begin(key: Array, x: Array, readings: Packed[Readings]) -> Packed[State]:
        return pack(search.begin(key, Proposal.whole(x), readings.unpack(), starts, known))

    return _for_each_run(search, begin, keys, x, readings)


@jax.jit
def _ask(search: Search, states: Packed[State]) -> tuple[Packed[Proposal], Batch]:
    def ask(packed: Packed[State]) -> tuple[Packed[Proposal], Batch]:
        state = packed.unpack()
        proposal, keys = search.propose(state), search.noise_keys(state.key, state)
        return pack(proposal), Batch(
            proposal.x, search.points(proposal), keys, proposal.live, state.clock
        )

    return _for_each_run(search, ask, states)


def _step(
    search: Search, states: Packed[State], proposals: Any, readings: Any, mark: Array
) -> tuple[Packed[State], Packed[Proposal], Batch]:
    """Absorb the last batch, in the runs that are short of `mark`, and propose the next."""

    def tell(state: Packed[State], *told: Packed[Any]) -> Packed[State]:
        def absorb(state: Packed[State]) -> Packed[State]:
            return pack(search.absorb(state.unpack(), *(part.unpack() for part in told)))

        return when(state.unpack().clock < mark, absorb, state)

    states = _for_each_run(search, tell, states, proposals, readings)
    return states, *_ask(search, states)


def _read(search: Search, outputs: Outputs, form: Form | None) -> Packed[Readings]:
    return _for_each_run(search, lambda one: pack(search.read(one, form)), outputs)


@functools.partial(jax.jit, static_argnames="form")
def _unread(search: Search, live: Array, form: Form) -> Packed[Readings]:
    return _read(search, Outputs(live), form)


def _evaluate(
    search: Search,
    inputs: list[Any],
    numbers: Array,
    batch: Batch,
    mark: Array,
    *,
    program: Program,
    form: Form | None,
    width: int,
) -> Packed[Readings]:
    def of_run(lane: tuple[Array, PyTree, Array | None]) -> Packed[Readings]:
        run, points, keys = lane
        return pack(search.read(program.reading(inputs, run)(points, keys), form))

    def evaluate() -> Packed[Readings]:
        return over_tiles(of_run, (numbers, batch.points, batch.keys), width)

    blank = _zeros(jax.eval_shape(evaluate))
    return lax.cond((batch.clock < mark).any(), evaluate, lambda: blank)


@jax.jit
def _unstarted(search: Search, keys: Array, x: Array) -> State:
    form = search.form_for(jnp.result_type(float), 0)
    return jax.vmap(lambda key, x: search.unstarted(key, Proposal.whole(x), 0, form))(keys, x)


_glimpse = jax.jit(jax.vmap(Search.glimpse, in_axes=(None, 0, 0)))


def _snapshots(search: Search, states: Packed[State], record: Record) -> Packed[History]:
    return pack(snapshots(search, states.unpack(), record), 1)


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)


class _Held(NamedTuple):
    states: Packed[State]
    proposals: Packed[Proposal]
    batch: Batch


class HostLoop:
    """Starts runs, and advances them by a chunk."""

    def __init__(
        self, search: Search, objective: Traced | Ledger, record: Record | None, numbers: np.ndarray
    ) -> None:
        self.search, self.numbers = jax.device_put((search, numbers))
        self.objective, self.record = objective, record
        # Only Python, or a callback into it, can fail; and then nothing may be queued behind it.
        self.may_fail = isinstance(objective, Ledger) or objective.program.code.calls_back
        if isinstance(objective, Traced):
            self.objective = objective._replace(inputs=jax.device_put(objective.inputs))
            self.width = tile_width(search, len(numbers), objective.bytes_per_run)
        self.programs: dict[Any, Any] = {}
        self.rows: list[History] = []
        self.first: tuple[Array, Batch] | None = None
        self.begun: State | None = None
        self.held: Any = None

    def start(self, start: Start) -> State:
        keys, batch = self.first = self._call(_first, start.key, start.x0, self.numbers)
        readings = self._evaluate(batch, np.int32(1), None)
        arguments = (keys, batch.x, readings, np.int32(start.starts), start.known)
        lowered = self._program(_begin, *arguments).lower(self.search, *arguments)
        with ThreadPoolExecutor() as pool:  # XLA compiles this while Python traces the step
            pool.submit(lowered.compile)
            opening = self._opening(
                _zeros(lowered.out_info), jax.device_get(readings).unpack().form
            )
            self._program(_step, *opening).lower(self.search, *opening)
        return jax.device_get(self._call(_begin, *arguments)).unpack()

    def hold(self, states: State) -> None:
        if self.held is not None:
            self.programs = {}  # they were made for the form of other states
        self.begun, self.form = states, states.form
        self.held = _Held(*self._call(_step, *self._opening(pack(states, 1), self.form)))

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        ahead = 1 if self.may_fail else _GENERATIONS_AHEAD
        rows: list[Packed[History]] = []
        try:
            for mark in np.unique(marks):
                while generation < mark:
                    for _ in range(self.search.algorithm.steps):
                        states, proposals, batch = self.held
                        readings = self._evaluate(batch, mark, self.form)
                        self.held = _Held(*self._call(_step, states, proposals, readings, mark))
                    generation += 1
                    if generation % ahead == 0:
                        generation = int(np.asarray(self.held.batch.clock).min())
                if len(rows) < recorded:
                    rows.append(self._call(_snapshots, self.held.states, record=self.record))
        finally:
            if rows:
                self.rows.append(jax.tree.map(lambda *row: np.stack(row, axis=1), *rows).unpack())
        if isinstance(self.objective, Ledger) and self.objective.auxes:
            self.objective.keep_aux_of(self.states().best.x, self.states().best.fun)

    def states(self) -> State:
        return jax.device_get(self.held.states).unpack()

    glance = states  # packed, they are as cheap to fetch as their outline

    def rescued(self) -> State | None:
        if self.held is not None:
            states, batch = self.states(), self.held.batch
        elif self.begun is None and self.first is not None:
            keys, batch = self.first
            states = _unstarted(self.search, keys, batch.x)
        else:
            return self.begun
        pending = self.objective.pending(batch) if isinstance(self.objective, Ledger) else None
        return jax.device_get(states if pending is None else _glimpse(self.search, states, pending))

    def _opening(self, states: Packed[State], form: Form) -> tuple[Any, ...]:
        """The arguments of a step that only asks. A program of its own might round differently."""
        proposals, batch = _ask.eval_shape(self.search, states)
        readings = _unread.eval_shape(self.search, batch.live, form)
        return states, *_zeros((proposals, readings)), np.int32(0)

    def _evaluate(self, batch: Batch, mark: Any, form: Form | None) -> Packed[Readings]:
        """`form` is `None` for the first swarm, whose values settle it for the later batches."""
        if isinstance(self.objective, Traced):
            program, inputs, owners, _ = self.objective
            settings = {"program": program, "form": form, "width": self.width, "owners": owners}
            readings = self._call(
                _evaluate, inputs, self.numbers, batch, mark, options=(), **settings
            )
            return jax.block_until_ready(readings) if self.may_fail else readings
        live = np.asarray(batch.live) & (np.asarray(batch.clock) < mark)[:, None]
        if not live.any():
            return _unread(self.search, live, form)
        outputs = self.objective.evaluate(batch, live, is_first=form is None)
        return self._call(_read, outputs, form=form)

    def _call(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        return self._program(function, *arguments, **settings)(self.search, *arguments)

    def _program(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        """Looked up once per search, since that costs more than a call."""
        if function not in self.programs:
            settings = {"options": programs.QUICK} | settings
            self.programs[function] = programs.jitted(function, self.search, *arguments, **settings)
        return self.programs[function]
