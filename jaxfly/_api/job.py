"""The steps from a request to its result, which every entry point shares."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfly._algorithms.fitting import Fitting
from jaxfly._api import arguments, run
from jaxfly._api.aside import Aside
from jaxfly._api.handover import Handover
from jaxfly._api.known import read_known
from jaxfly._api.request import Request
from jaxfly._api.resume import Resumption
from jaxfly._core import checks
from jaxfly._core.flatten import labelled_space
from jaxfly._core.labels import Labels
from jaxfly._core.tree import constant, is_traced
from jaxfly._execution import callers_mesh, choice
from jaxfly._execution.calls import idle_device
from jaxfly._execution.fused import FusedLoop
from jaxfly._execution.host import HostLoop
from jaxfly._execution.relayed import RelayedLoop
from jaxfly._execution.size import check_size, traced_to_fit
from jaxfly._objective.ledger import Ledger
from jaxfly._objective.objective import Objective
from jaxfly._objective.python import PythonObjective
from jaxfly._objective.settings import Settings
from jaxfly._objective.tracing import Traced
from jaxfly._objective.workers import workers_for
from jaxfly._search.history import Record, as_record
from jaxfly._search.keys import key_words
from jaxfly._search.saving import SavedState, as_saved, pending_in
from jaxfly._search.search import Search, make_search
from jaxfly._search.start import Start
from jaxfly._search.state import State


class _Job(NamedTuple):
    """A request that has been read and checked."""

    objective: Objective
    labels: Labels
    search: Search
    start: Start
    saved: SavedState | None


def solve(
    request: Request,
    sign: int,
    handover: Callable[..., Handover] = Handover,
    *,
    once: bool = False,
    in_lane: bool = False,
) -> Any:
    """What `handover` makes of the runs' last states. `once` says that no like call will follow."""
    settings, single, record = Settings.now(), request.runs is None, as_record(request.history)
    numbers = arguments.run_numbers(1 if request.runs is None else request.runs)
    saved = None if request.state is None else as_saved(request.state)
    oversight, r = _oversight(request), request
    objective = Objective.of(r.fun, r.constraints, r.equalities, r.args, r.batched, r.has_aux)
    if isinstance(r.algorithm, Fitting):
        objective = objective.replace(loss=r.algorithm.loss)
    with contextlib.ExitStack() as stack:
        if not request.jit and not arguments.is_narrow(saved):
            stack.enter_context(jax.enable_x64(True))
        job = _read(request, objective, sign, saved)
        objective, labels, search, start, saved = job
        check_size(search, len(numbers), record)
        called, inside = _called(request, job, settings, stack)
        traced, ledger = (None, called) if isinstance(called, Ledger) else (called, None)
        if traced and inside and not in_lane:
            mesh = callers_mesh.mesh_of_lanes((search, traced.inputs, start, saved))
            if mesh and not traced.program.code.uses_mesh:
                return _in_lanes(request, mesh, sign, handover)
        known = read_known(request.known, search, labels, objective, ledger)

        lanes = np.array(numbers, np.uint32)
        loop = _loop(search, called, record, lanes, stack, inside=inside, once=once)
        aside = Aside(search, called, lanes)
        hand_over = handover(aside, objective, labels, single, settings.x64)
        resumption = None if saved is None else Resumption(aside, saved, single)

        def begin() -> State:
            afresh = functools.partial(loop.start, start.replace(known=constant(known)))
            return afresh() if resumption is None else resumption.states(afresh, not request.jit)

        if inside:
            return run.run_traced(loop, begin(), hand_over, oversight)
        with run.explaining_callbacks(traced):
            return run.run_in_chunks(loop, begin, hand_over, oversight, resumption)


def _loop(
    search: Search,
    called: Traced | Ledger,
    record: Record | None,
    lanes: np.ndarray,
    stack: contextlib.ExitStack,
    *,
    inside: bool,
    once: bool,
) -> Any:
    if isinstance(called, Ledger):
        return HostLoop(search, called, record, lanes, stack.enter_context(idle_device()))
    if inside or not choice.suits_relay(search, called, len(lanes), once=once):
        return FusedLoop(search, called, record, lanes)
    is_slight = choice.suits_one_thread(search, len(lanes))
    device = stack.enter_context(idle_device()) if is_slight else None
    return RelayedLoop(search, called, record, lanes, device)


def _in_lanes(request: Request, mesh: Any, *job: Any) -> Any:
    def again(fields: dict[str, Any]) -> Any:
        return solve(dataclasses.replace(request, **fields), *job, in_lane=True)

    fields = {name: value for name, value in vars(request).items() if is_traced(value)}
    return callers_mesh.lanes_apart(again, fields, mesh)


def _oversight(request: Request) -> run.Oversight:
    pause_at, max_time = request.pause_at, request.max_time
    if not is_traced(pause_at):
        pause_at = checks.count(
            "pause_at", checks.LARGEST_COUNT if pause_at is None else pause_at, 0
        )
    if max_time is not None:
        max_time = checks.number("max_time", max_time, 0, finite=False)
    return run.Oversight(pause_at, max_time, request.progress, request.callback)


def _read(request: Request, objective: Objective, sign: int, saved: SavedState | None) -> _Job:
    r = request
    space, labels = labelled_space(r.bounds, r.x0, r.scale)
    arguments.check_fit_for(r.jit, objective, labels, r.feasible_only, r.workers)
    x0 = None if r.x0 is None else labels.take_off(r.x0)
    search = make_search(
        arguments.at_its_width(
            r.algorithm, space, r.jit, r.workers, saved, r.max_evals, r.max_iter
        ),
        space,
        sign=sign,
        noisy=r.noisy,
        skips=not r.jit and (r.feasible_only or objective.keeps_feasible),
        penalty=r.penalty,
        equality_tol=r.equality_tol,
        signature=labels.signature,
        starts=0 if x0 is None else len(space.unscaled.rows(x0)),
        max_evals=r.max_evals,
        max_iter=r.max_iter,
        target=r.target,
        patience=r.patience,
        ftol=r.ftol,
    )
    search = search if saved is None else search.going_on_with(saved)
    start = Start(key_words(r.key), None if x0 is None else search.space.encode(x0))
    return _Job(objective.replace(order=labels.order), labels, *constant((search, start, saved)))


def _called(
    request: Request, job: _Job, settings: Settings, stack: contextlib.ExitStack
) -> tuple[Traced | Ledger, bool]:
    """How the user's functions are to be called, and whether all this is inside `jit` or `vmap`."""
    r, (objective, labels, search, start, saved) = request, job
    timeout = arguments.timeout_for(r.jit, r.skip_errors, r.eval_timeout, r.workers)
    traced = traced_to_fit(objective, search) if r.jit else None
    data = (traced.inputs if traced else objective, r.known)
    inside = choice.is_inside_transformation((search, data, start, saved, r.pause_at))
    if traced is not None:
        return traced._replace(inputs=constant(traced.inputs)), inside
    if inside:
        raise ValueError("jit=False cannot run inside jit or vmap; use jaxfly.Optimizer instead.")
    python = PythonObjective(objective, labels, settings.x64, r.feasible_only, r.equality_tol)
    helpers = stack.enter_context(workers_for(python, r.workers, settings, timeout))
    return Ledger(python, helpers, pending_in(saved or {}, r.runs is None), r.skip_errors), False
