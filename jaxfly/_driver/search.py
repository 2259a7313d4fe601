"""One run, as pure steps. `minimize`, `Optimizer` and the adapters are all loops over these."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms import as_algorithm
from jaxfly._core import checks, rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.space import Space
from jaxfly._core.tree import Node, PyTree, is_traced, select, static, take
from jaxfly._driver.limits import Limits, Status, make_limits
from jaxfly._driver.objective import Outputs
from jaxfly.parts import Algorithm, Context, Proposal, random


class Point(Node):
    """An evaluated point. `fun` has the user's sign; `score` is by Deb's rules."""

    x: Array
    fun: Array
    maxcv: Array
    score: Score


class State(Node):
    """All that a run needs in order to go on. Treat it as opaque."""

    key: Array
    nit: Array
    step: Array
    nfev: Array
    status: Array
    best: Point
    gained_to: Score
    gained_at: Array
    memory: PyTree

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


class Search(Node):
    """An algorithm, the space that it searches and the rules of the run."""

    algorithm: Algorithm
    space: Space
    limits: Limits
    penalty: Array | None
    equality_tol: Array
    sign: int = static()

    def first_swarm(self, key: Array, x0: Array | None) -> Proposal:
        """Depends on the algorithm only through its size, so that comparisons start level."""
        space, n = self.space, self.algorithm.pop_size
        x = random.in_box(self._key(key, 0, 0, _PROPOSE), space.lower, space.upper, n)
        return Proposal.whole(self._place(x if x0 is None else x.at[: len(x0)].set(x0)))

    def begin(self, key: Array, first: Proposal, outputs: Outputs) -> State:
        """The state after evaluating the first swarm."""
        dtype = jnp.promote_types(outputs.values.dtype, self.space.dtype)
        points, brightness = self._judge(first, outputs, dtype)
        best = take(points, rank.brightest(points.score))
        zero, nfev = jnp.int32(0), jnp.int32(len(first.x))
        context = self._context(zero, 0, zero)
        memory = self.algorithm.init(
            self._key(key, 0, 0, _UPDATE), Swarm(first.x, brightness), context
        )
        return self.check(State(key, zero, zero, nfev, zero, best, best.score, zero, memory))

    def propose(self, state: State) -> Proposal:
        """The next batch, inside the box and the budget. Rows that are not live hold the best."""
        context = self._next_context(state)
        key = self._key(state.key, context.t, context.step, _PROPOSE)
        proposal = self.algorithm.propose(key, state.memory, context)
        budget = jnp.where(state.running, self.limits.max_evals - state.nfev, 0)
        live = proposal.live & (_running_total(proposal.live) <= budget)
        return proposal.replace(
            x=self._place(select(live, proposal.x, state.best.x[None])), live=live
        )

    def absorb(self, state: State, proposal: Proposal, outputs: Outputs) -> State:
        """The state after evaluating a proposal."""
        context = self._next_context(state)
        points, brightness = self._judge(proposal, outputs, state.best.fun.dtype)
        rival = take(points, rank.brightest(points.score))
        best = select(rank.brighter(rival.score, state.best.score), rival, state.best)
        ftol = jnp.asarray(self.limits.ftol, best.fun.dtype)
        gained = rank.brighter(best.score.replace(value=best.score.value + ftol), state.gained_to)
        key = self._key(state.key, context.t, context.step, _UPDATE)
        following = state.replace(
            nit=context.t,
            step=(state.step + 1) % self.algorithm.steps,
            nfev=state.nfev + proposal.live.sum(dtype=jnp.int32),
            best=best,
            gained_to=select(gained, best.score, state.gained_to),
            gained_at=jnp.where(gained, context.t, state.gained_at),
            memory=self.algorithm.update(key, state.memory, proposal, brightness, context),
        )
        return self.check(following)

    def check(self, state: State) -> State:
        """`state` with its status brought up to date."""
        limits, best, between_generations = self.limits, state.best.score, state.step == 0
        ended = {
            Status.TARGET: (best.violation == 0) & (best.value <= self.sign * limits.target),
            Status.MAX_EVALS: state.nfev >= limits.max_evals,
            Status.MAX_ITER: between_generations & (state.nit >= limits.max_iter),
            Status.STALLED: between_generations & (state.nit - state.gained_at >= limits.patience),
        }
        status = jnp.int32(Status.RUNNING)
        for reason, holds in reversed(ended.items()):
            status = jnp.where(holds, jnp.int32(reason), status)
        return state.replace(status=status)

    def points(self, proposal: Proposal) -> PyTree:
        """A proposal as the user's variables, with a leading axis of `n`."""
        return jax.vmap(self.space.decode)(proposal.x)

    def noise_keys(self, key: Array, state: State | None) -> Array:
        """A fresh key for each point of the next batch, or of the first swarm."""
        t, step = (0, 0) if state is None else (self._next_context(state).t, state.step)
        return random.split(self._key(key, t, step, _NOISE), self.algorithm.pop_size)

    def _key(self, words: Array, t: Any, step: Any, purpose: int) -> Array:
        # Counters, not a chain of splits: a draw cannot depend on how the run was chunked.
        return random.fold_in(random.as_key(words), t, 3 * step + purpose)

    def _place(self, x: Array) -> Array:
        x = jax.vmap(self.space.clip)(x.astype(self.space.dtype))
        return jax.vmap(self.space.snap)(x) if self.algorithm.snaps else x

    def _next_context(self, state: State) -> Context:
        step = 0 if self.algorithm.steps == 1 else state.step
        return self._context(state.nit + (step == 0), step, state.nfev)

    def _context(self, t: Array, step: Array | int, nfev: Array) -> Context:
        limits, dtype = self.limits, self.space.dtype
        progress = jnp.maximum(
            t.astype(dtype) / jnp.maximum(limits.max_iter, 1), nfev.astype(dtype) / limits.max_evals
        )
        horizon = jnp.asarray(limits.horizon(self.algorithm), dtype)
        lower, upper = jnp.asarray(self.space.lower), jnp.asarray(self.space.upper)
        return Context(lower, upper, t, step, jnp.minimum(progress, 1), horizon)

    def _judge(self, proposal: Proposal, outputs: Outputs, dtype: Any) -> tuple[Point, Score]:
        """Each point as a candidate answer, and the brightness that the algorithm is told."""
        fun = outputs.values.astype(dtype)
        excess = [jnp.zeros((len(fun), 1), dtype)]
        if outputs.constraints is not None:
            excess.append(outputs.constraints.astype(dtype))
        if outputs.equalities is not None:
            excess.append((jnp.abs(outputs.equalities) - self.equality_tol).astype(dtype))
        violations = jnp.maximum(jnp.concatenate(excess, axis=1), 0)
        violation = jnp.where(proposal.live, violations.sum(axis=1), jnp.nan)
        maxcv = jnp.where(jnp.isnan(violation), jnp.nan, violations.max(axis=1))
        penalty = None if self.penalty is None else jnp.asarray(self.penalty, dtype)
        points = Point(proposal.x, fun, maxcv, rank.by_debs_rules(self.sign * fun, violation))
        return points, rank.as_brightness(self.sign * fun, violation, penalty)


_PROPOSE, _UPDATE, _NOISE = range(3)


def _running_total(live: Array) -> Array:
    # A cumulative sum, in the form that a CPU vectorises.
    index = jnp.arange(len(live), dtype=jnp.int32)
    return (live[:, None] & (index[:, None] <= index[None, :])).sum(axis=0, dtype=jnp.int32)


def make_search(
    algorithm: Any,
    space: Space,
    *,
    sign: int = 1,
    penalty: Any = None,
    equality_tol: Any = 0.0,
    **limits: Any,
) -> Search:
    chosen = as_algorithm(algorithm).for_dimension(space.dim)
    checks.count("pop_size", chosen.pop_size, 2)

    def in_working_precision(number: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(number), jnp.floating):
            return number
        return (jnp if is_traced(number) else np).asarray(number, space.dtype)

    return Search(
        algorithm=jax.tree.map(in_working_precision, chosen),
        space=space,
        limits=make_limits(chosen.pop_size, space.dim, **limits),
        penalty=None if penalty is None else checks.number("penalty", penalty, 0, finite=False),
        equality_tol=checks.number("equality_tol", equality_tol, 0),
        sign=sign,
    )


def starting_points(search: Search, x0: PyTree, *, strict: bool = True) -> Array | None:
    if x0 is None:
        return None
    rows, n = search.space.encode(x0, strict=strict), search.algorithm.pop_size
    if len(rows) > n:
        raise ValueError(f"x0 holds {len(rows)} points, more than the swarm's {n}. Raise pop_size.")
    return rows
