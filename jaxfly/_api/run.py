"""Taking a batch of runs from their start to a `Result`."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._api.handover import Handover
from jaxfly._api.result import Result
from jaxfly._core import checks
from jaxfly._core.checks import LARGEST_COUNT
from jaxfly._core.scaled import FARTHEST, Scaled
from jaxfly._core.tree import is_traced
from jaxfly._execution.chunks import Chunks, Loop
from jaxfly._execution.fused import FusedLoop
from jaxfly._execution.progress import progress_bar, share_done
from jaxfly._search.history import marks_after
from jaxfly._search.search import Search
from jaxfly._search.state import State

Callback = Callable[[Result], Any]


class Watcher(NamedTuple):
    """A callback that costs no transfer: it gets the share done, and a way to fetch the result."""

    look: Callable[[float, Callable[[], Result]], None]


class Oversight(NamedTuple):
    """What the user wants of a search while it runs. None of it changes the path."""

    pause_at: Any
    max_time: float | None
    progress: bool
    callback: Callback | Watcher | None


@jax.jit
def reopen(search: Search, states: State, keeps_step: bool) -> State:
    """Saved states judged by this search's limits. Only the host's loop can go on from midway."""
    step = jnp.where(states.running & keeps_step, states.step, 0)
    return jax.vmap(search.check)(states.replace(step=step))


def run_traced(loop: FusedLoop, states: State, hand_over: Handover, wanted: Oversight) -> Result:
    """Inside a caller's `jit` or `vmap` there is no host to return to, so it is all one chunk."""
    if wanted.callback is not None:
        raise ValueError("callback cannot be called inside jit or vmap; use history instead.")
    if wanted.max_time is not None:
        raise ValueError("max_time cannot be kept inside jit or vmap; use max_evals instead.")
    if wanted.progress:
        checks.warn("progress cannot be shown inside jit or vmap.")
    marks = [LARGEST_COUNT]
    if loop.record is not None:
        horizon = loop.search.limits.horizon(loop.search.algorithm)
        if is_traced(horizon):
            raise ValueError("history needs max_evals and max_iter to be Python ints, not traced.")
        inner = itertools.takewhile(lambda mark: mark < horizon, marks_after(loop.record, 0))
        marks = [0, *inner, LARGEST_COUNT] if horizon else [0]
    return hand_over(*loop.finish(states, jnp.minimum(np.array(marks, np.int32), wanted.pause_at)))


def run_in_chunks(
    loop: Loop, begin: Callable[[], State], hand_over: Handover, wanted: Oversight
) -> Result:
    search, callback, ledger = loop.search, wanted.callback, hand_over.ledger
    chunks = Chunks(loop, wanted.pause_at)

    def result(states: State | None = None, is_late: bool = False) -> Result:
        states = loop.states() if states is None else states
        return hand_over(states, chunks.history(states), is_late)

    def stops() -> bool:
        if wanted.progress:
            best = loop.glance().best
            leader = np.lexsort((best.score.value, best.score.violation))[0]
            show(share_done(loop.glance(), search.limits), f"best {best.fun[leader]:.6g}")
        if isinstance(callback, Watcher):
            callback.look(share_done(loop.glance(), search.limits), result)
            return False
        return callback is not None and _asks_to_pause(callback, result(), hand_over.users_x64)

    try:
        chunks.hold(begin())
        seconds = wanted.max_time and wanted.max_time - (ledger.seconds if ledger else 0)
        with progress_bar("searching", show=wanted.progress) as show:
            each_generation = callable(callback) and ledger is not None
            is_late = chunks.run(stops, seconds, each_generation=each_generation)
        _warn_at_open_ends(loop)
        return result(is_late=is_late)
    except BaseException as error:
        # Other processes may not be here to help fetch. And the first error is the one to tell.
        with contextlib.suppress(Exception):
            if jax.process_count() == 1 and (states := loop.rescued()) is not None:
                _attach(result(states), error)
        raise


def _attach(result: Result, error: BaseException) -> None:
    error.result = result  # type: ignore[attr-defined]
    if made := int(np.sum(result.nfev)):
        error.add_note(
            f"jaxfly kept the {made:,} evaluations made so far in this exception's .result. "
            "To go on, pass state=error.result.state with the same arguments. At a prompt, "
            "sys.last_value is the error."
        )


def _asks_to_pause(callback: Callback, so_far: Result, users_x64: bool) -> bool:
    try:
        with jax.enable_x64(users_x64):
            answer = callback(so_far)
    except StopIteration:
        return True
    # Only a truth value counts, so that a callback may end in a call such as `file.write`.
    return getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and bool(np.all(answer))


def _warn_at_open_ends(loop: Loop) -> None:
    space = loop.search.space
    if isinstance(space, Scaled) and space.is_at_open_end(loop.states().best.x):
        checks.warn(
            f"The best point lies as far from x0 as an open side reaches, {FARTHEST:g} times "
            "scale. The objective may be unbounded; if not, move x0 or raise scale."
        )
