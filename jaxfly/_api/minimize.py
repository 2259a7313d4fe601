"""`minimize` and `maximize`."""

from jaxfly._api.job import solve
from jaxfly._api.request import Request, entry_point
from jaxfly._api.result import Result


def _minimize(request: Request) -> Result:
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
    return solve(request, 1)


def _maximize(request: Request) -> Result:
    """Find the highest value of `fun`. It is `minimize`, with every value in your own sign."""
    return solve(request, -1)


minimize = entry_point("minimize", Request, _minimize)
maximize = entry_point("maximize", Request, _maximize)
