"""How the Python loop evaluates a batch: by a JAX objective, or by plain Python."""

import math
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from jaxfly._execution import devices, programs, python_steps, tiles
from jaxfly._execution.packing import Packed
from jaxfly._objective.python_evaluator import Batch, PythonEvaluator
from jaxfly._objective.tracing import Traced
from jaxfly._search.evaluations import Evaluations, OutputSpec
from jaxfly._search.search import Search
from jaxfly._search.state import State

# Waiting for each step would take a quarter longer. But each one ahead holds a copy of the states.
_MOST_STEPS_AHEAD, _MOST_NUMBERS_AHEAD = 16, 2**19


class LoopObjective(Protocol):
    mesh: Mesh
    numbers: np.ndarray  # of the runs, repeated until the devices have equal shares
    steps_ahead: int  # how many may be dispatched before the first of them has finished
    in_lockstep: bool  # whether no run can have stopped in the middle of a generation

    def first(self, packed: Packed[Batch], batch: Batch) -> Packed[Evaluations]:
        """Evaluate the first swarms, which are given both on the devices and fetched."""

    def prepare(self, packed: Packed[Batch], spec: OutputSpec, blank: Packed[Evaluations]) -> None:
        """Prepare for later batches like this one, of runs whose states have this `spec`."""

    def __call__(self, packed: Packed[Batch], batch: Batch, mark: int) -> Packed[Evaluations]:
        """Evaluate the batches of the runs that have not reached generation `mark`."""

    def rescued(self, states: State, batch: Batch) -> State:
        """`states`, with what was evaluated of their next `batch` before an exception."""


class JaxObjective:
    """A JAX objective as a program of its own, with the runs spread over the devices."""

    in_lockstep = True
    prepared: Any = None

    def __init__(self, search: Search, traced: Traced, numbers: np.ndarray) -> None:
        self.search, self.traced, self.mesh = search, traced, devices.mesh_for(len(numbers))
        runs_per_device = math.ceil(len(numbers) / self.mesh.size)
        self.numbers = np.resize(numbers, runs_per_device * self.mesh.size)
        self.tile_size = tiles.tile_size(search, runs_per_device, traced.bytes_per_run)
        state_numbers = len(numbers) * search.algorithm.stored(search.space.dim)
        self.steps_ahead = min(_MOST_STEPS_AHEAD, _MOST_NUMBERS_AHEAD // max(state_numbers, 1))
        if traced.program.code.calls_back:  # it may fail, and no finished batch is to be lost
            self.steps_ahead = 0
        (everywhere, by_run), _ = devices.shardings(self.mesh)
        options = python_steps.ReadOptions(search.equality_tol, search.algorithm.linearizer)
        self.shared = jax.device_put((options, traced.inputs), everywhere)
        self.placed_numbers = jax.device_put(self.numbers, by_run)

    def first(self, packed: Packed[Batch], batch: Batch) -> Packed[Evaluations]:
        returned = self.traced.program.code.shapes
        self.prepare(packed, self.search.spec_for(returned.dtype, returned.count, returned.k), None)
        return self(packed, batch, 1)

    def prepare(self, packed: Packed[Batch], spec: OutputSpec, blank: Any) -> None:
        if self.prepared == (packed.layout, spec):  # on JAX 0.12, loaded layouts hash apart
            return
        self.prepared = packed.layout, spec
        arguments = self.shared, (self.placed_numbers, packed)
        program = programs.with_objective(
            tiles.for_each_run,
            *arguments,
            traced=self.traced,
            shardings=devices.shardings(self.mesh),
            step=python_steps.evaluate,
            mesh=self.mesh,
            tile_size=self.tile_size,
            spec=spec,
            dtype=self.search.space.dtype,
        )
        is_compiled = isinstance(program, jax.stages.Compiled)
        self.evaluate = program if is_compiled else program.lower(*arguments).compile()

    def __call__(self, packed: Packed[Batch], batch: Batch, mark: int) -> Packed[Evaluations]:
        return self.evaluate(self.shared, (self.placed_numbers, packed))

    def rescued(self, states: State, batch: Batch) -> State:
        return states


class PlainObjective:
    """Any Python function, through its `PythonEvaluator`, with all runs on one device."""

    steps_ahead, in_lockstep = 0, False

    def __init__(
        self, search: Search, python_evaluator: PythonEvaluator, numbers: np.ndarray
    ) -> None:
        self.search, self.python_evaluator, self.numbers = search, python_evaluator, numbers
        self.mesh = Mesh(np.array([devices.default()]), ("runs",))
        self.shared = jax.device_put(
            (python_steps.ReadOptions(search.equality_tol, search.algorithm.linearizer),)
        )

    def first(self, packed: Packed[Batch], batch: Batch) -> Packed[Evaluations]:
        outputs = self.python_evaluator.evaluate(batch, batch.live, is_first=True)
        spec = self.search.spec_for(jax.dtypes.canonicalize_dtype(float), outputs.count, outputs.k)
        return self._reader(outputs, spec)(self.shared, (outputs,))

    def prepare(self, packed: Packed[Batch], spec: OutputSpec, blank: Packed[Evaluations]) -> None:
        self.spec, self.blank, self.python_evaluator.k = spec, blank, spec.k
        self.readers: dict[Any, Any] = {}

    def __call__(self, packed: Packed[Batch], batch: Batch, mark: int) -> Packed[Evaluations]:
        live = batch.live & (batch.clock < mark)[:, None]
        if not live.any():
            return self.blank
        outputs = self.python_evaluator.evaluate(batch, live)
        # Until a call has succeeded, the numbers of constraints and residuals are not known.
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(outputs))
        if shapes not in self.readers:
            self.readers[shapes] = self._reader(outputs, self.spec)
        return self.readers[shapes](self.shared, (outputs,))

    def rescued(self, states: State, batch: Batch) -> State:
        pending = self.python_evaluator.pending(batch)
        if pending is None:
            return states
        return tiles.each_run(python_steps.with_pending, self.search, states, pending)

    def _reader(self, outputs: Any, spec: OutputSpec) -> Any:
        return programs.compiled(
            tiles.for_each_run,
            self.shared,
            (outputs,),
            shardings=devices.shardings(self.mesh),
            step=python_steps.read,
            mesh=self.mesh,
            tile_size=tiles.tile_size(self.search, len(self.numbers)),
            spec=spec,
            dtype=self.search.space.dtype,
        )
