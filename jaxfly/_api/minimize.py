"""`minimize` and `maximize`."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import jax
import numpy as np

from jaxfly._api import arguments, run
from jaxfly._api.handover import Handover
from jaxfly._api.known import read_known
from jaxfly._api.result import Result
from jaxfly._api.resume import Resumption
from jaxfly._core import checks
from jaxfly._core.flatten import labelled_space
from jaxfly._core.tree import PyTree, constant, is_traced
from jaxfly._execution import choice, devices
from jaxfly._execution.fused import FusedLoop
from jaxfly._execution.host import HostLoop
from jaxfly._execution.size import check_size, traced_to_fit
from jaxfly._objective.ledger import Ledger
from jaxfly._objective.objective import Function, Objective
from jaxfly._objective.python import PythonObjective
from jaxfly._objective.settings import Settings
from jaxfly._objective.tracing import Traced
from jaxfly._objective.workers import workers_for
from jaxfly._search.history import Record, as_record
from jaxfly._search.keys import key_words
from jaxfly._search.saving import SavedState, as_saved, pending_in
from jaxfly._search.search import make_search
from jaxfly._search.start import Start
from jaxfly._search.state import State
from jaxfly.parts import Algorithm

P = ParamSpec("P")
_SEE_HELP = "help(jaxfly.minimize) lists them all."


def _optimize(
    sign: int,
    /,
    fun: Function,
    bounds: Any = None,
    *,
    key: jax.Array | int = 0,
    algorithm: str | Algorithm = "hybrid",
    args: Any = (),
    constraints: Any = None,
    equalities: Any = None,
    equality_tol: float = 1e-4,
    penalty: float | None = None,
    x0: PyTree = None,
    scale: Any = None,
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    patience: int | None = None,
    ftol: float = 0.0,
    runs: int | range | None = None,
    history: bool | int | Record = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    pause_at: int | None = None,
    state: State | SavedState | None = None,
    noisy: bool = False,
    batched: bool = False,
    has_aux: bool = False,
    jit: bool = True,
    feasible_only: bool = False,
    workers: int | Callable[..., Any] = 1,
    known: tuple[PyTree, Any] | None = None,
    skip_errors: bool = False,
    eval_timeout: float | None = None,
) -> Result:
    """Find the lowest value of `fun` within `bounds`, without derivatives.

    It works inside `jit`, `scan` and `vmap`. The functions are traced at every call, so they are
    never stale, and compiled only if they have changed. The gradient of every field of the result
    is zero.

    Args:
        fun: `fun(x, *args) -> scalar`, for one point. NaN and +inf mark a failed point.
        bounds: `[(low, high), ...]`, SciPy's `Bounds`, a `Box`, or a list or pytree of `Real`,
            `Integer` and `Choice`. A list gives `x` as one array, another pytree as itself.
            With `x0`, a side may be `None` or infinite, and so may all of `bounds`.
        key: A JAX key or an int. Run `k` depends only on it and on `k`.
        algorithm: One of `ALGORITHMS`, or a value such as `ad_ifa(pop_size=40)`.
        args: Data for `fun` and the constraints. New values of the same shapes compile nothing.
        constraints: `g(x, *args) -> array`, feasible where all are at most 0. Or one of SciPy's
            constraints, which get no `args`; or a list of any of these.
        equalities: `h(x, *args) -> array`, feasible where all are within `equality_tol` of 0.
        equality_tol: See `equalities`.
        penalty: By default Deb's rules rank points. With a number, the swarm follows
            `fun + penalty * violation`; `inf` ties all infeasible points in last place.
            The answer is the best feasible point either way.
        x0: One point, or any number along a leading axis. All are evaluated, and the best join
            the first swarm. `hybrid` and `sqp` set out from the very best, with steps at its scale.
        scale: A typical step from `x0`: a number, or one for each variable in `x0`'s structure.
            The search then starts near `x0`. For open variables it is by default `|x0|`, or 1 at 0.
        max_evals: The most evaluations per run. With no budget given it is 2,000 per free
            variable, but at least 10,000 and ten swarms, and otherwise at most 200,000.
        max_iter: The most generations. Schedules are spread over the budget.
        max_time: Stop after the generation in which this many seconds have passed, compiling
            aside, if the budget lasts that long. Not inside `jit`.
        target: Stop at a feasible point this good.
        patience: Stop after this many generations without a gain of more than `ftol`.
        ftol: See `patience`.
        runs: Make this many independent runs, over all devices, with a leading axis on the result.
            A `range` picks which, to split a large job.
        history: `True` for a row per generation, `k` for every k-th, or a `Record`.
        progress: Show a bar.
        callback: Called with the `Result` so far: about twice a second, or each generation with
            `jit=False`. Return `True` or raise `StopIteration` to pause.
        pause_at: Return after this generation, leaving the budget and its schedules as they are.
        state: A result's `state`, or one from `load_state`, to go on from. With the same
            arguments, the end is that of an unbroken run. `key` is then not used, and `x0`
            only to measure open variables from. If the bounds or the functions have changed, the
            search starts afresh from the state's best point.
        noisy: Call `fun(x, *args, key=key)`, with a fresh key for each evaluation. `hybrid`
            then recommends a point, and reports the mean of fresh values there.
        batched: The functions take many points along a leading axis and return a row for each.
        has_aux: `fun` returns `(value, aux)`, and the result's `aux` is that of its `x`.
        jit: With `False`, they may be any Python functions, and are called with NumPy arrays.
            Python's floats then stay float64, whatever JAX's settings.
        feasible_only: With `jit=False`, do not call `fun` where a constraint is broken. Such
            points still count in `nfev`.
        workers: With `jit=False`, how many processes evaluate a batch, -1 for one per core, or a
            function like `map`. `hybrid` makes its batches as wide, and fills them.
        known: `(xs, values)` of any number of points that were evaluated elsewhere. The best join
            the first swarm and may be the answer. They cost no call of `fun` and no budget.
        skip_errors: With `jit=False`, an exception or a dead worker marks its point as failed. If
            every point of the first batch fails, the first error is raised all the same.
        eval_timeout: With `jit=False`, the seconds after which a point is abandoned and marked as
            failed. The functions then run in another process, even with one worker.

    Returns:
        A `Result`. An exception that ends the search, Ctrl-C included, has the one so far as its
        `result`.

    Examples:
        >>> result = jaxfly.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3)
        >>> print(result.x.round(3), result.nfev)
        [1. 1. 1.] 10000
    """
    objective = Objective.of(fun, constraints, equalities, args, batched, has_aux)
    saved = None if state is None else as_saved(state)
    settings = Settings.now()
    timeout = arguments.timeout_for(jit, skip_errors, eval_timeout, workers)
    single, record = runs is None, as_record(history)
    numbers = arguments.run_numbers(1 if runs is None else runs)
    if not is_traced(pause_at):
        pause_at = checks.count(
            "pause_at", checks.LARGEST_COUNT if pause_at is None else pause_at, 0
        )
    if max_time is not None:
        max_time = checks.number("max_time", max_time, 0, finite=False)
    oversight = run.Oversight(pause_at, max_time, progress, callback)

    with contextlib.ExitStack() as stack:
        if not jit and not arguments.is_narrow(saved):
            stack.enter_context(jax.enable_x64(True))
        space, labels = labelled_space(bounds, x0, scale)
        arguments.check_fit_for(jit, objective, labels, feasible_only, workers)
        objective = objective.replace(order=labels.order)
        x0 = None if x0 is None else labels.take_off(x0)
        search = make_search(
            arguments.at_its_width(algorithm, space, jit, workers, saved, max_evals, max_iter),
            space,
            sign=sign,
            noisy=noisy,
            skips=not jit and (feasible_only or objective.keeps_feasible),
            penalty=penalty,
            equality_tol=equality_tol,
            signature=labels.signature,
            starts=0 if x0 is None else len(space.unscaled.rows(x0)),
            max_evals=max_evals,
            max_iter=max_iter,
            target=target,
            patience=patience,
            ftol=ftol,
        )
        search = search if saved is None else search.going_on_with(saved)
        x0 = None if x0 is None else search.space.encode(x0)
        check_size(search, len(numbers), record)
        search, start, saved = constant((search, Start(key_words(key), x0), saved))

        traced = traced_to_fit(objective, search) if jit else None
        data = (traced.inputs if traced else objective, known)
        inside = choice.is_inside_transformation((search, data, start, saved, pause_at))
        called: Traced | Ledger
        if traced is not None:
            called, ledger = traced._replace(inputs=constant(traced.inputs)), None
        elif inside:
            raise ValueError(
                "jit=False cannot run inside jit or vmap; use jaxfly.Optimizer instead."
            )
        else:
            python = PythonObjective(objective, labels, settings.x64, feasible_only, equality_tol)
            helpers = stack.enter_context(workers_for(python, workers, settings, timeout))
            called = ledger = Ledger(python, helpers, pending_in(saved or {}, single), skip_errors)
        start = start.replace(known=constant(read_known(known, search, labels, objective, ledger)))

        is_fused = jit and (inside or not choice.suits_host(search, len(numbers)))
        make_loop: Any = FusedLoop if is_fused else HostLoop
        lanes = np.array(numbers, np.uint32)
        loop = make_loop(search, called, record, lanes)
        hand_over = Handover(search, objective, labels, ledger, single, settings.x64)
        resumption = None if saved is None else Resumption(search, called, lanes, saved, single)

        def begin() -> State:
            afresh = functools.partial(loop.start, start)
            return afresh() if resumption is None else resumption.states(afresh, not is_fused)

        if inside:
            return run.run_traced(loop, begin(), hand_over, oversight)
        with run.explaining_callbacks(traced):
            return run.run_in_chunks(loop, begin, hand_over, oversight, resumption)


def _with_sign(
    optimize: Callable[Concatenate[int, P], Result], sign: int, name: str, doc: str | None
) -> Callable[P, Result]:
    signature = inspect.signature(functools.partial(optimize, sign))

    def signed(*args: P.args, **keywords: P.kwargs) -> Result:
        try:
            for keyword in keywords.keys() - signature.parameters.keys():
                meant = checks.known_name("argument", keyword, signature.parameters, _SEE_HELP)
                raise ValueError(f"Unknown argument {keyword!r}. Did you mean {meant!r}?")
            signature.bind(*args, **keywords)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name}(): {error}") from None
        return devices.on_each_shard(lambda: optimize(sign, *args, **keywords))

    signed.__name__ = signed.__qualname__ = name
    signed.__doc__ = doc
    signed.__signature__ = signature  # type: ignore[attr-defined]
    return signed


minimize = _with_sign(_optimize, 1, "minimize", _optimize.__doc__)
maximize = _with_sign(
    _optimize,
    -1,
    "maximize",
    """Find the highest value of `fun`. It is `minimize`, with every value in your own sign.""",
)
