"""Taking a batch of runs from their start to a `Result`."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._api.result import Result, result_of
from jaxfly._core.checks import LARGEST_COUNT
from jaxfly._core.tree import is_traced, take
from jaxfly._execution.chunks import Chunks, Loop
from jaxfly._execution.fused import FusedLoop
from jaxfly._execution.progress import progress_bar, share_done
from jaxfly._search.history import History, marks_after
from jaxfly._search.search import Search
from jaxfly._search.state import State

Callback = Callable[[Result], Any]


class Watcher(NamedTuple):
    """A callback that costs no transfer: it gets the share done, and a way to fetch the result."""

    look: Callable[[float, Callable[[], Result]], None]


@jax.jit
def _summaries(search: Search, states: State) -> Result:
    return jax.vmap(result_of, in_axes=(None, 0))(search, states).replace(state=None)


def _result(search: Search, states: State, history: History | None, single: bool) -> Result:
    summaries = _summaries(search, states)
    if not is_traced(summaries):
        summaries = jax.device_get(summaries)  # where indexing compiles nothing
    result = summaries.replace(state=states, history=history)
    return jax.device_put(take(result, 0) if single else result)


@jax.jit
def reopen(search: Search, states: State) -> State:
    """Saved states judged by this search's limits, at the start of a generation."""
    return jax.vmap(search.check)(states.replace(step=jnp.zeros_like(states.step)))


def run_traced(
    search: Search,
    loop: FusedLoop,
    states: State,
    *,
    pause_at: Any,
    single: bool,
    progress: bool,
    callback: Callback | None,
) -> Result:
    """Inside a caller's `jit` or `vmap` there is no host to return to, so it is all one chunk."""
    if callback is not None:
        raise ValueError("callback cannot be called inside jit or vmap; use history instead.")
    if progress:
        warnings.warn("progress cannot be shown inside jit or vmap.", stacklevel=4)
    marks = [LARGEST_COUNT]
    if loop.record is not None:
        horizon = search.limits.horizon(search.algorithm)
        if is_traced(horizon):
            raise ValueError("history needs max_evals and max_iter to be Python ints, not traced.")
        inner = itertools.takewhile(lambda mark: mark < horizon, marks_after(loop.record, 0))
        marks = [0, *inner, LARGEST_COUNT] if horizon else [0]
    stops = jnp.minimum(np.array(marks, np.int32), pause_at)
    return _result(search, *loop.finish(states, stops), single)


def run_in_chunks(
    search: Search,
    loop: Loop,
    states: State,
    *,
    each_generation: bool,
    pause_at: int,
    single: bool,
    progress: bool,
    callback: Callback | Watcher | None,
) -> Result:
    chunks = Chunks(loop, states, pause_at)

    def result() -> Result:
        states = loop.states()
        return _result(search, states, chunks.history(states), single)

    def stops() -> bool:
        if progress:
            best = loop.glance().best
            leader = np.lexsort((best.score.value, best.score.violation))[0]
            show(share_done(loop.glance(), search.limits), f"best {best.fun[leader]:.6g}")
        if isinstance(callback, Watcher):
            callback.look(share_done(loop.glance(), search.limits), result)
            return False
        return callback is not None and _asks_to_pause(callback, result())

    with progress_bar("searching", show=progress) as show:
        chunks.run(stops, each_generation=each_generation)
    return result()


def _asks_to_pause(callback: Callback, so_far: Result) -> bool:
    try:
        answer = callback(so_far)
    except StopIteration:
        return True
    # Only a truth value counts, so that a callback may end in a call such as `file.write`.
    return getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and bool(np.all(answer))
