"""Taking a batch of runs from their start to a `Result`."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfly._api.handover import Handover
from jaxfly._api.result import Result
from jaxfly._api.resume import GENERATIONS_OF_GRACE, Resumption
from jaxfly._core import checks
from jaxfly._core.checks import LARGEST_COUNT
from jaxfly._core.scaled import FARTHEST
from jaxfly._core.tree import is_traced
from jaxfly._execution.chunks import Chunks, Loop
from jaxfly._execution.fused import FusedLoop
from jaxfly._execution.progress import progress_bar, share_done
from jaxfly._objective.tracing import Traced
from jaxfly._search.history import marks_after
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
    loop: Loop,
    begin: Callable[[], State],
    hand_over: Handover,
    wanted: Oversight,
    resumption: Resumption | None,
) -> Result:
    search, callback, ledger = loop.search, wanted.callback, hand_over.ledger
    chunks, is_paused = Chunks(loop), False

    def result(states: State | None = None, is_late: bool = False) -> Result:
        states = loop.states() if states is None else states
        return hand_over(states, chunks.history(states), is_late)

    def stops() -> bool:
        nonlocal is_paused
        if wanted.progress:
            best = loop.glance().best
            leader = np.lexsort((best.score.value, best.score.violation))[0]
            show(share_done(loop.glance(), search.limits), f"best {best.fun[leader]:.6g}")
        if isinstance(callback, Watcher):
            callback.look(share_done(loop.glance(), search.limits), result)
        elif callback is not None:
            is_paused = _asks_to_pause(callback, result(), hand_over.users_x64)
        return is_paused

    def run_until(generation: int) -> bool:
        each_generation = callable(callback) and ledger is not None
        return chunks.run(min(generation, wanted.pause_at), stops, each_generation=each_generation)

    try:
        if ledger and wanted.max_time is not None:
            ledger.workers.deadline = time.perf_counter() + wanted.max_time
        chunks.hold(begin())
        if wanted.max_time is not None:
            chunks.allow(wanted.max_time - (ledger.seconds if ledger else 0))
        if ledger:
            ledger.workers.deadline = chunks.deadline
        with progress_bar("searching", show=wanted.progress) as show:
            if resumption and resumption.is_audit_due:
                run_until(int(loop.glance().nit.max()) + GENERATIONS_OF_GRACE)
                if (audited := resumption.audited_late(states := loop.states())) is not states:
                    chunks.hold(audited)
            is_late = not is_paused and run_until(LARGEST_COUNT)
        _warn_at_open_ends(loop)
        return result(is_late=is_late)
    except BaseException as error:
        # Other processes may not be here to help fetch. And the first error is the one to tell.
        with contextlib.suppress(Exception):
            if jax.process_count() == 1 and (rescued := loop.rescued()) is not None:
                _attach(result(rescued), error)
        raise


@contextlib.contextmanager
def explaining_callbacks(traced: Traced | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if traced and traced.program.code.calls_back and "callback" in str(error).casefold():
            error.add_note(
                "The objective raised this from compiled code, which ends the search. If it should "
                "only mark a point as failed, return NaN there: with Diffrax, Optimistix or Lineax "
                "pass throw=False, and then use jnp.where(solution.result == RESULTS.successful, "
                "value, jnp.nan)."
            )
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
    if space.anchors is not None and space.is_at_open_end(loop.states().best.x):
        checks.warn(
            f"The best point lies as far from x0 as an open side reaches, {FARTHEST:g} times "
            "scale. The objective may be unbounded; if not, move x0 or raise scale."
        )
