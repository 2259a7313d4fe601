"""`minimize` and `maximize`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import jax
import numpy as np

from jaxfly._api import run
from jaxfly._api.result import Result
from jaxfly._core import checks
from jaxfly._core.flatten import make_space
from jaxfly._core.tree import PyTree, constant, is_traced, take
from jaxfly._execution import choice, devices
from jaxfly._execution.fused import FusedLoop
from jaxfly._execution.host import HostLoop
from jaxfly._execution.objective import Function, Objective
from jaxfly._execution.size import check_size
from jaxfly._execution.tracing import trace
from jaxfly._search.history import Record, as_record
from jaxfly._search.keys import key_words
from jaxfly._search.saving import SavedState, restore
from jaxfly._search.search import make_search, starting_points
from jaxfly._search.state import State
from jaxfly.parts import Algorithm

P = ParamSpec("P")


def _optimize(
    sign: int,
    /,
    fun: Function,
    bounds: Any,
    *,
    key: jax.Array | int = 0,
    algorithm: str | Algorithm = "hybrid",
    args: Any = (),
    constraints: Function | None = None,
    equalities: Function | None = None,
    equality_tol: float = 1e-4,
    penalty: float | None = None,
    x0: PyTree = None,
    max_evals: int | None = None,
    max_iter: int | None = None,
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
    jit: bool = True,
) -> Result:
    """Find the lowest value of `fun` within `bounds`, without derivatives.

    It works inside `jit`, `scan` and `vmap`. The functions are traced at every call, so they are
    never stale, and compiled only if they have changed. The gradient of every field of the result
    is zero.

    Args:
        fun: `fun(x, *args) -> scalar`, for one point. NaN and +inf mark a failed point.
        bounds: `[(low, high), ...]`, SciPy's `Bounds`, a `Box`, or a list or pytree of `Real`,
            `Integer` and `Choice`. A list gives `x` as one array, another pytree as itself.
        key: A JAX key or an int. Run `k` depends only on it and on `k`.
        algorithm: One of `ALGORITHMS`, or a value such as `ad_ifa(pop_size=40)`.
        args: Data for `fun` and the constraints. New values of the same shapes compile nothing.
        constraints: `g(x, *args) -> array`, feasible where all are at most 0.
        equalities: `h(x, *args) -> array`, feasible where all are within `equality_tol` of 0.
        equality_tol: See `equalities`.
        penalty: By default Deb's rules rank points. With a number, the swarm follows
            `fun + penalty * violation`; `inf` ties all infeasible points in last place.
            The answer is the best feasible point either way.
        x0: One point, or several along a leading axis, placed in the first swarm. `hybrid` and
            `sqp` set out from the best of them, with steps at its scale.
        max_evals: The most evaluations per run. With no budget given it is 2,000 per variable,
            but at least 10,000 and ten swarms, and otherwise at most 200,000.
        max_iter: The most generations. Schedules are spread over the budget.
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
            arguments, the end is that of an unbroken run. `key` and `x0` are then not used.
        noisy: Call `fun(x, *args, key=key)`, with a fresh key for each evaluation. `hybrid`
            then recommends a point, and reports the mean of fresh values there.
        batched: The functions take many points along a leading axis and return a row for each.
        jit: With `False`, they may be any Python functions, and are called with NumPy arrays.

    Returns:
        A `Result`.

    Examples:
        >>> result = jaxfly.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3)
        >>> print(result.x.round(3), result.nfev)
        [1. 1. 1.] 10000
    """
    objective = Objective.of(fun, constraints, equalities, args, batched)
    search = make_search(
        algorithm,
        make_space(bounds),
        sign=sign,
        noisy=noisy,
        penalty=penalty,
        equality_tol=equality_tol,
        max_evals=max_evals,
        max_iter=max_iter,
        target=target,
        patience=patience,
        ftol=ftol,
    )
    single, record = runs is None, as_record(history)
    numbers = _run_numbers(1 if runs is None else runs)
    count = len(numbers)
    if not is_traced(pause_at):
        pause_at = (
            checks.LARGEST_COUNT if pause_at is None else checks.count("pause_at", pause_at, 0)
        )
    check_size(search, count, record)
    start = (key_words(key), starting_points(search, x0))
    options: dict[str, Any] = {
        "pause_at": pause_at,
        "single": single,
        "progress": progress,
        "callback": callback,
    }

    traced = trace(objective, search) if jit else None
    search, start, state = constant((search, start, state))
    traced = traced and traced._replace(inputs=constant(traced.inputs))
    data = traced.inputs if traced else objective
    inside = choice.is_inside_transformation((search, data, start, state, pause_at))
    loop: HostLoop | FusedLoop
    if traced is not None and (inside or not choice.suits_host(search, count)):
        loop = FusedLoop(search, traced, record, np.array(numbers, np.uint32))
    elif inside:
        raise ValueError("jit=False cannot run inside jit or vmap; use jaxfly.Optimizer instead.")
    else:
        loop = HostLoop(search, objective, traced, record, np.array(numbers, np.uint32))

    if state is None:
        states = loop.start(*start)
    else:
        states = restore(search, state, () if single else (count,))
        states = run.reopen(search, take(states, None) if single else states)
    if inside and isinstance(loop, FusedLoop):
        return run.run_traced(search, loop, states, **options)
    each_generation = callable(callback) and not jit
    return run.run_in_chunks(search, loop, states, each_generation=each_generation, **options)


def _run_numbers(runs: int | range) -> range:
    if not isinstance(runs, range):
        return range(checks.count("runs", runs))
    if not runs or not all(0 <= end <= checks.LARGEST_COUNT for end in (runs[0], runs[-1])):
        raise ValueError(f"runs={runs} must hold at least one run, and none below 0.")
    return runs


def _with_sign(
    optimize: Callable[Concatenate[int, P], Result], sign: int, name: str, doc: str | None
) -> Callable[P, Result]:
    def signed(*args: P.args, **keywords: P.kwargs) -> Result:
        return devices.on_each_shard(lambda: optimize(sign, *args, **keywords))

    signed.__name__ = signed.__qualname__ = name
    signed.__doc__ = doc
    signed.__signature__ = inspect.signature(functools.partial(optimize, sign))  # type: ignore[attr-defined]
    return signed


minimize = _with_sign(_optimize, 1, "minimize", _optimize.__doc__)
maximize = _with_sign(
    _optimize,
    -1,
    "maximize",
    """Find the highest value of `fun`. It is `minimize`, with every value in your own sign.""",
)
