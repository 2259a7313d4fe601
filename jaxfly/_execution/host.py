"""`jit=False`: the same steps, with the objective called from Python.

The compiled pieces never see the objective, so a new function compiles nothing.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfly._core.tree import PyTree, select
from jaxfly._execution.objective import Objective, Outputs
from jaxfly._execution.programs import program
from jaxfly._search.history import History, Record, snapshot
from jaxfly._search.keys import key_of_run
from jaxfly._search.limits import Status
from jaxfly._search.search import Search, State
from jaxfly.parts import Proposal

Batch = tuple[Proposal, PyTree, Array]  # with its points in the user's terms, and their keys


@program()
def _first(search: Search, key: Array, x0: Array | None, runs: Array) -> tuple[Array, Batch]:
    def one(run: Array) -> tuple[Array, Batch]:
        own_key = key_of_run(key, run)
        first = search.first_swarm(own_key, x0)
        return own_key, (first, search.points(first), search.noise_keys(own_key, None))

    return jax.vmap(one)(runs)


@program()
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, None))
def _begin(search: Search, key: Array, first: Proposal, outputs: Outputs, starts: int) -> State:
    return search.begin(key, first, outputs, starts)


@program()
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _ask(search: Search, state: State, wanted: Array) -> Batch:
    proposal = search.propose(state)
    proposal = proposal.replace(live=proposal.live & wanted)
    return proposal, search.points(proposal), search.noise_keys(state.key, state)


@program()
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _tell(
    search: Search, state: State, wanted: Array, proposal: Proposal, outputs: Outputs
) -> State:
    return select(wanted, search.absorb(state, proposal, outputs), state)


_snapshots = jax.jit(jax.vmap(snapshot, in_axes=(None, 0, None)), static_argnums=2)


def _wanted(states: State, mark: int) -> np.ndarray:
    """In NumPy, and from two leaves only: fetching a whole state costs more than a generation."""
    return (np.asarray(states.status) == Status.RUNNING) & (np.asarray(states.nit) < mark)


class InPython:
    """Starts runs and advances them by a chunk."""

    def __init__(self, search: Search, objective: Objective, record: Record | None) -> None:
        self.search, self.objective, self.record = jax.device_put(search), objective, record

    def start(self, key: Array, x0: Array | None, runs: Array) -> State:
        keys, batch = _first(self.search, key, x0, runs)
        return _begin(
            self.search, keys, batch[0], self._evaluate(batch), 0 if x0 is None else len(x0)
        )

    def __call__(
        self, states: State, generation: int, marks: np.ndarray
    ) -> tuple[np.ndarray, State, History | None]:
        rows = []
        for mark in np.unique(marks):
            while (wanted := _wanted(states, mark)).any():
                for _ in range(self.search.algorithm.steps):
                    batch = _ask(self.search, states, wanted)
                    states = _tell(self.search, states, wanted, batch[0], self._evaluate(batch))
            if self.record is not None:
                rows.append(_snapshots(self.search, states, self.record))
        history = jax.tree.map(lambda *row: np.stack(row, axis=1), *rows) if rows else None
        return np.arange(len(states.nit)), jax.device_get(states), history

    def _evaluate(self, batch: Batch) -> Outputs:
        proposal, points, keys = batch
        live = np.asarray(proposal.live)
        if not live.any():
            return Outputs(np.zeros(live.shape))  # type: ignore[arg-type]

        def merge_runs(leaf: Any) -> Any:
            return leaf.reshape(live.size, *leaf.shape[2:])

        points = jax.tree.map(lambda leaf: merge_runs(np.asarray(leaf)), points)
        keys = merge_runs(keys) if self.objective.noisy else keys
        outputs = self.objective.in_python(points, keys, live.ravel())
        return jax.tree.map(lambda leaf: leaf.reshape(*live.shape, *leaf.shape[1:]), outputs)
