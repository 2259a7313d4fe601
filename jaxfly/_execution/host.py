"""The host's loop, for `jit=False`: Python calls the algorithm's step and the objective in turn."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfly._core.tree import T
from jaxfly._execution import host_steps, programs
from jaxfly._execution.packing import Packed, pack
from jaxfly._objective.ledger import Batch, Ledger
from jaxfly._search.history import History, Record
from jaxfly._search.readings import Form, Readings
from jaxfly._search.search import Search
from jaxfly._search.start import Start
from jaxfly._search.state import State
from jaxfly.parts import Proposal

_compiled: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclasses.dataclass
class _Held:
    """Replaced in one assignment, so that Ctrl-C never finds it half changed."""

    packed_states: Packed[State]
    proposals: Packed[Proposal]
    packed_batch: Packed[Batch]

    @functools.cached_property
    def states(self) -> State:
        return _fetched(self.packed_states)

    @functools.cached_property
    def batch(self) -> Batch:
        return _fetched(self.packed_batch)


class HostLoop:
    """Starts runs, and advances them by a chunk."""

    def __init__(
        self, search: Search, ledger: Ledger, record: Record | None, numbers: np.ndarray
    ) -> None:
        self.search, self.numbers = jax.device_put((search, numbers))
        self.ledger, self.record = ledger, record
        self.programs: dict[Any, Any] = {}
        self.rows: list[History] = []
        self.first: tuple[Array, Batch] | None = None
        self.begun: State | None = None
        self.held: Any = None

    def start(self, start: Start) -> State:
        keys, packed = self._call(host_steps.first, start.replace(known=None), self.numbers)
        _, batch = self.first = keys, _fetched(packed)
        outputs = self.ledger.evaluate(batch, batch.live, is_first=True)
        readings = self._call(host_steps.read, outputs, form=None)
        arguments = (np.int32(start.starts), start.known, keys, packed, readings)
        begin = self._program(host_steps.begin, *arguments)
        if begin not in _compiled:
            lowered = begin.lower(self.search, *arguments)
            with ThreadPoolExecutor() as pool:  # XLA compiles this while Python traces the step
                pool.submit(lowered.compile)
                blank = jax.tree.map(
                    lambda like: np.zeros(like.shape, like.dtype), lowered.out_info
                )
                opening = self._opening(blank, _fetched(readings).form)
                self._program(host_steps.step, *opening).lower(self.search, *opening)
            _compiled.add(begin)
        return _fetched(begin(self.search, *arguments))

    def hold(self, states: State) -> None:
        self.begun, self.form, self.programs = states, states.form, {}
        self.held = _Held(*self._call(host_steps.step, *self._opening(pack(states, 1), self.form)))

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        rows: list[Packed[History]] = []
        try:
            for mark in np.unique(marks):
                stop = jax.device_put(mark)
                while self.held.batch.clock.min() < mark:
                    told = self.held.packed_states, self.held.proposals, self._readings(mark)
                    self.held = _Held(*self._call(host_steps.step, stop, *told))
                if len(rows) < recorded:
                    states = self.held.packed_states
                    rows.append(self._call(host_steps.snapshots, states, record=self.record))
        finally:
            if rows:
                self.rows.append(jax.tree.map(lambda *row: np.stack(row, axis=1), *rows).unpack())
        if self.ledger.auxes:
            self.ledger.keep_aux_of(self.states().best.x, self.states().best.fun)

    def states(self) -> State:
        return self.held.states

    glance = states  # packed, they are as cheap to fetch as their outline

    def rescued(self) -> State | None:
        if self.held is not None:
            states, batch = self.held.states, self.held.batch
        elif self.begun is None and self.first is not None:
            keys, batch = self.first
            states = host_steps.unstarted(self.search, keys, batch.x)
        else:
            return self.begun
        if (pending := self.ledger.pending(batch)) is not None:
            states = host_steps.glimpse(self.search, states, pending)
        return jax.device_get(states)

    def _opening(self, states: Packed[State], form: Form) -> tuple[Any, ...]:
        """The arguments of a step that only asks."""
        return np.int32(0), states, *self._call(host_steps.nothing_told, states, form=form)

    def _readings(self, mark: int) -> Packed[Readings]:
        batch = self.held.batch
        live = batch.live & (batch.clock < mark)[:, None]
        if not live.any():
            return self._opening(self.held.packed_states, self.form)[-1]
        return self._call(host_steps.read, self.ledger.evaluate(batch, live), form=self.form)

    def _call(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        return self._program(function, *arguments, **settings)(self.search, *arguments)

    def _program(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        """Looked up once per search, since that costs more than a call."""
        if function not in self.programs:
            self.programs[function] = programs.jitted(
                function, self.search, *arguments, options=programs.QUICK, **settings
            )
        return self.programs[function]


def _fetched(packed: Packed[T]) -> T:
    return Packed(tuple(map(np.asarray, packed.arrays)), packed.layout).unpack()
