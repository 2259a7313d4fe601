"""The host's loop, for `jit=False`: compiled steps wait while this thread calls the objective."""

import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Sharding

from jaxfly._core.tree import T
from jaxfly._execution import calls, host_steps, old_cache, programs
from jaxfly._execution.chunks import MOST_ROWS_PER_CHUNK
from jaxfly._execution.packing import Packed, pack
from jaxfly._objective.ledger import Batch, Ledger
from jaxfly._search.history import History, Record
from jaxfly._search.readings import Form, Outputs
from jaxfly._search.search import Search
from jaxfly._search.start import Start
from jaxfly._search.state import State

_compiled: weakref.WeakSet[Any] = weakref.WeakSet()


class HostLoop:
    """Starts runs, and advances them by a chunk."""

    most_rows = MOST_ROWS_PER_CHUNK

    def __init__(
        self,
        search: Search,
        ledger: Ledger,
        record: Record | None,
        numbers: np.ndarray,
        device: Sharding,
    ) -> None:
        self.search, self.rules = jax.device_put(search), jax.device_put(search, device)
        self.ledger, self.record, self.numbers, self.device = ledger, record, numbers, device
        self.row_record = Record(swarm=bool(record and record.swarm))  # any `every`, one program
        self.rows: list[History] = []
        self.first: tuple[Array, Batch] | None = None
        # The states, and their next batch if it was begun. Ctrl-C never finds them half changed.
        self.held: tuple[State, Batch | None] | None = None

    def start(self, start: Start) -> State:
        keys, packed = self._call(host_steps.first, start.replace(known=None), self.numbers)
        _, batch = self.first = keys, _fetched(packed)
        outputs = self.ledger.evaluate(batch, batch.live, is_first=True)
        readings = self._call(host_steps.read, outputs, form=None)
        arguments = (np.int32(start.starts), start.known, keys, packed, readings)
        begin = self._program(host_steps.begin, *arguments)
        if begin not in _compiled:
            lowered = begin.lower(self.search, *arguments)
            with ThreadPoolExecutor() as pool:  # XLA compiles this while Python traces the loop
                pool.submit(lowered.compile)
                blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info)
                self._loop(blank, _fetched(readings).form)
            _compiled.add(begin)
        return _fetched(begin(self.search, *arguments))

    def hold(self, states: State) -> None:
        self.held, self.packed, self.form = (states, None), pack(states, 1), states.form
        self.loop = self._loop(self.packed, self.form)
        asked = host_steps.ask.eval_shape(self.search, states, record=self.row_record)[1]
        self.layout = asked.layout
        self.read: Any = None
        zeros: Any = np.zeros((len(self.numbers), self.search.algorithm.pop_size))
        nothing = Outputs(zeros)
        self.unread = jax.device_get(self._call(host_steps.read, nothing, form=self.form).arrays)

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        waiting, stop = np.unique(marks).tolist(), (0, *self.unread)
        rows: list[Packed[History]] = []
        last: tuple[int, Batch | None] = (-1, None)

        def answer(*words: np.ndarray) -> tuple[Any, ...]:
            nonlocal last
            question: Packed[tuple[Batch, Packed[History]]] = Packed(words, self.layout)
            batch, row = question.unpack()
            while waiting and batch.clock.min() >= waiting[0]:
                rows.extend([row] * (len(rows) < recorded))
                del waiting[0]
            if not waiting:
                return stop
            last = last[0] + 1, batch
            return waiting[0], *self._readings(batch, waiting[0])

        def run(ticket: np.int32) -> None:
            with jax.enable_x64(x64):
                self.packed, absorbed = self.loop(self.rules, ticket, self.packed)
                self.held = _fetched(self.packed), last[1] if last[0] == int(absorbed) else None

        x64 = jax.config.values["jax_enable_x64"]
        try:
            calls.in_this_thread(run, answer, stop)
        finally:
            if rows:
                self.rows.append(jax.tree.map(lambda *row: np.stack(row, axis=1), *rows).unpack())
        if self.ledger.auxes:
            self.ledger.keep_aux_of(self.states().best.x, self.states().best.fun)

    def states(self) -> State:
        assert self.held is not None
        return self.held[0]

    glance = states  # they are on the host already

    def rescued(self) -> State | None:
        if self.held is not None:
            states, batch = self.held
        elif self.first is not None:
            keys, batch = self.first
            states = host_steps.unstarted(self.search, keys, batch.x)
        else:
            return None
        if batch is not None and (pending := self.ledger.pending(batch)) is not None:
            states = host_steps.glimpse(self.search, states, pending)
        return jax.device_get(states)

    def _readings(self, batch: Batch, mark: int) -> tuple[np.ndarray, ...]:
        live = batch.live & (batch.clock < mark)[:, None]
        if not live.any():
            return self.unread
        outputs = self.ledger.evaluate(batch, live)
        # Looked up once, since that costs more than a call.
        self.read = self.read or self._program(host_steps.read, outputs, form=self.form)
        return tuple(map(np.asarray, self.read(self.search, outputs).arrays))

    def _loop(self, states: Packed[State], form: Form) -> Callable[..., Any]:
        """Compiled here, where the user's settings hold."""
        arguments = np.int32(0), states
        settings: Any = {"form": form, "record": self.row_record, "device": self.device}
        loop = self._program(host_steps.advance, *arguments, **settings)
        return old_cache.compiled(loop, self.rules, *arguments)

    def _call(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        return self._program(function, *arguments, **settings)(self.search, *arguments)

    def _program(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        return programs.jitted(
            function, self.search, *arguments, options=programs.QUICK, **settings
        )


def _fetched(packed: Packed[T]) -> T:
    return Packed(tuple(map(np.asarray, packed.arrays)), packed.layout).unpack()
