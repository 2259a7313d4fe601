"""Advancing all runs a chunk at a time, by either loop, so that they can be watched and stopped."""

import itertools
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxfly._core.tree import PyTree, take
from jaxfly._execution import devices
from jaxfly._execution.tiles import dealing_points
from jaxfly._search.history import History, Record, marks_after, snapshots
from jaxfly._search.search import Search
from jaxfly._search.state import State

# (states, generation, marks) -> which runs were advanced, their states, and a row for each mark
Advance = Callable[[State, int, np.ndarray], tuple[np.ndarray, State, History | None]]

_SECONDS_PER_CHUNK = 0.5
_MOST_ROWS_PER_CHUNK = 256
_HISTORY_BYTES_PER_CHUNK = 2**24


class Chunks:
    """Iterating advances `states`. How the work is cut into chunks never changes a result."""

    def __init__(
        self, search: Search, states: State, advance: Advance, record: Record | None, pause_at: int
    ) -> None:
        self.search, self.advance, self.record, self.pause_at = search, advance, record, pause_at
        self.states: State = jax.device_get(states)
        self.rows: list[History] = []
        if record is not None:
            self.rows.append(self._now())
            row_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(self.rows))
            self.rows_per_chunk = int(
                np.clip(_HISTORY_BYTES_PER_CHUNK // row_bytes, 1, _MOST_ROWS_PER_CHUNK)
            )

    def run(self, length: int, *, adapt: bool) -> Iterator[None]:
        """Pause after each chunk. With `adapt`, their `length` in generations follows the clock."""
        while (generation := int(self.states.clock.min())) < self.pause_at:
            began = time.perf_counter()
            end = min(generation + length, dealing_points(generation)[1], self.pause_at)
            made = self._advance(generation, end) - generation
            if adapt:
                affordable = made * _SECONDS_PER_CHUNK / (time.perf_counter() - began)
                length = devices.agreed(int(np.clip(affordable, 1, min(8 * length, 2**24))))
            yield

    def history(self) -> History | None:
        if self.record is None:
            return None
        rows = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.rows, self._now())
        up_to_date = (rows.nit == rows.nit[:, -1:]).all(axis=0)
        return take(rows, np.s_[:, : up_to_date.argmax() + 1])

    def _advance(self, generation: int, end: int) -> int:
        """Go on to `end`, or as far towards it as one chunk's rows reach. Returns how far."""
        if self.record is None:
            marks = np.array([end])
        else:
            upcoming = marks_after(self.record, generation)
            marks = np.array(list(itertools.islice(upcoming, self.rows_per_chunk)))
        stops = np.minimum(marks, end).astype(np.int32)
        runs, states, rows = self.advance(self.states, generation, stops)
        self.states = _put(self.states, runs, states)
        if self.record is not None and (reached := int(np.sum(marks <= end))):
            resting = jax.tree.map(lambda leaf: leaf.repeat(reached, axis=1), self._now())
            self.rows.append(_put(resting, runs, take(rows, np.s_[:, :reached])))
        return int(stops[-1])

    def _now(self) -> History:
        return take(
            jax.device_get(snapshots(self.search, self.states, self.record)), np.s_[:, None]
        )


def _put(tree: PyTree, runs: np.ndarray, new: PyTree) -> PyTree:
    def put(leaf: np.ndarray, rows: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[runs] = rows
        return leaf

    return jax.tree.map(put, tree, new)
