"""One run, as pure steps. `minimize`, `Optimizer` and the adapters are all loops over these."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms import as_algorithm
from jaxfly._algorithms.fitting import Fitting
from jaxfly._algorithms.hybrid import box, width
from jaxfly._algorithms.niches import Niches
from jaxfly._core import checks, rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.space import Space
from jaxfly._core.tree import Node, PyTree, is_traced, select, static, take, wider
from jaxfly._search.limits import Limits, make_limits
from jaxfly._search.readings import Form, Outputs, Readings, read
from jaxfly._search.start import Known, members
from jaxfly._search.state import Pending, Point, State, Status
from jaxfly.parts import Algorithm, Context, Proposal, random

P = ParamSpec("P")
R = TypeVar("R")


def lenient(step: Callable[P, R]) -> Callable[P, R]:
    """Steps mix counts, draws and positions freely. Strict promotion is for the user's code."""

    @functools.wraps(step)
    def leniently(*args: P.args, **keywords: P.kwargs) -> R:
        with jax.numpy_dtype_promotion("standard"):
            return step(*args, **keywords)

    return leniently


class Search(Node):
    """An algorithm, the space that it searches and the rules of the run."""

    algorithm: Algorithm
    space: Space
    limits: Limits
    penalty: Array | None
    equality_tol: Array
    signature: Array
    sign: int = static()
    noisy: bool = static()
    skips: bool = static()  # whether the objective is left uncalled, as NaN, at infeasible points

    @lenient
    def first_swarm(self, key: Array, x0: Array | None) -> Proposal:
        """Depends on the algorithm only through its size, so that comparisons start level.

        It has more rows if `x0` has, and `begin` then keeps the best.
        """
        space, n = self.space.entire, self.algorithm.pop_size
        x = random.in_box(
            self._key(key, 0, 0, _PROPOSE), space.lower, space.upper, n, space.discrete
        )
        x = self.space.searched(jax.vmap(space.scatter)(x))
        x = x if x0 is None else jnp.concatenate([x0.astype(x.dtype), x[len(x0) :]])
        first = Proposal.whole(self._place(x))
        if self.fitting and not self.fitting.fills and x0 is not None:  # it samples later
            return first.replace(live=jnp.arange(len(x)) <= len(x0))
        return first

    def form_for(self, dtype: Any, constraints: int) -> Form:
        """For functions that give values of `dtype`, and this many constraints."""
        shows = self.algorithm.sees_constraints and self.penalty is None
        # With no values beyond a constraint no descent settles on it, so it counts as a wall.
        shows &= not (self.skips and isinstance(self.algorithm, Niches))
        return Form(wider(dtype, self.space.dtype), constraints if shows else 0)

    @lenient
    def read(self, outputs: Outputs, form: Form | None) -> Readings:
        """In the `form` of a run's state, or in their own for a run that they begin."""
        form = form or self.form_for(outputs.values.dtype, outputs.count)
        return read(outputs, form, self.equality_tol, self.space.dtype, self.fitting)

    @property
    def fitting(self) -> Fitting | None:
        return self.algorithm if isinstance(self.algorithm, Fitting) else None

    @lenient
    def begin(
        self,
        key: Array,
        first: Proposal,
        readings: Readings,
        starts: Any,
        known: Known | None = None,
    ) -> State:
        """The state after evaluating the first swarm, of which `starts` rows came from `x0`."""
        zero, n, nfev = jnp.int32(0), self.algorithm.pop_size, first.live.sum(dtype=jnp.int32)
        nfail = _failures(first, self._judge(first, readings)[0])
        if known is not None:
            earlier = Proposal.whole(known.x.astype(first.x.dtype))
            first = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, first)
            readings = self.read(known.outputs, readings.form).followed_by(readings)
        points, brightness = self._judge(first, readings)
        leader, before = rank.brightest(points.score), 0 if known is None else len(known.x)
        best, is_x0 = take(points, leader), (leader >= before) & (leader < before + starts)
        if len(first.x) > n:
            rows, starts = members(brightness, n, before, starts)
            first, brightness, readings = *take((first, brightness), rows), readings.at(rows)
        starts = jnp.asarray(starts, jnp.int32)
        context = self._context(zero, 0, zero)
        context = context.replace(constraints=readings.constraints, starts=starts)
        memory = self.algorithm.init(
            self._key(key, 0, 0, _UPDATE), Swarm(first.x, brightness), context
        )
        state = State(
            key=key,
            nit=zero,
            step=zero,
            nfev=nfev,
            nfail=nfail,
            status=zero,
            best=best,
            gained_to=best.score,
            gained_at=zero,
            starts=starts,
            unbeaten=is_x0,
            averaged=zero,
            shown=jnp.zeros((0, readings.form.shown), bool),
            signature=jnp.asarray(self.signature),
            memory=memory,
            anchors=None if self.space.anchors is None else jnp.asarray(self.space.anchors),
        )
        return self.check(state)

    def unstarted(self, key: Array, first: Proposal, starts: Any, form: Form) -> State:
        """A state of the right structure for a run that is still waiting for its first values."""
        unknown = self.read(
            Outputs(
                jnp.full(len(first.x), self.sign * jnp.inf), jnp.zeros((len(first.x), form.shown))
            ),
            form,
        )
        state = self.begin(key, first, unknown, starts)
        return state.replace(
            nfev=jnp.int32(0), nfail=jnp.int32(0), status=jnp.int32(Status.RUNNING)
        )

    @lenient
    def propose(self, state: State) -> Proposal:
        """The next batch, inside the box and the budget. Rows that are not live hold the best."""
        context = self.next_context(state)
        key = self._key(state.key, context.t, context.step, _PROPOSE)
        proposal = self.algorithm.propose(key, state.memory, context)
        budget = jnp.where(state.running, self.limits.max_evals - state.nfev, 0)
        live = proposal.live & (_running_total(proposal.live) <= budget)
        return proposal.replace(
            x=self._place(select(live, proposal.x, state.best.x[None])), live=live
        )

    @lenient
    def absorb(self, state: State, proposal: Proposal, readings: Readings) -> State:
        """The state after evaluating a proposal."""
        context = self.next_context(state)
        context = context.replace(constraints=readings.constraints, model=readings.models)
        points, brightness = self._judge(proposal, readings)
        rival = take(points, rank.brightest(points.score))
        best = select(rank.brighter(rival.score, state.best.score), rival, state.best)
        lowest, averaged = best.score, state.averaged
        if proposal.recommends is not None:
            best, averaged = self._recommended(state, points, rival, proposal.recommends)
        ftol = jnp.asarray(self.limits.ftol, best.fun.dtype)
        gained = rank.brighter(lowest.replace(value=lowest.value + ftol), state.gained_to)
        key = self._key(state.key, context.t, context.step, _UPDATE)
        following = state.replace(
            nit=context.t,
            step=(state.step + 1) % self.algorithm.steps,
            nfev=state.nfev + proposal.live.sum(dtype=jnp.int32),
            nfail=state.nfail + _failures(proposal, points),
            best=best,
            unbeaten=state.unbeaten & (best.x == state.best.x).all(),
            averaged=averaged,
            gained_to=select(gained, lowest, state.gained_to),
            gained_at=jnp.where(gained, context.t, state.gained_at),
            memory=self.algorithm.update(key, state.memory, proposal, brightness, context),
        )
        return self.check(following)

    @lenient
    def glimpse(self, state: State, pending: Pending) -> State:
        """With the best of a batch that was broken off. Absorbing it later ends the same."""
        readings = self.read(pending.outputs, state.form)
        points, _ = self._judge(Proposal(pending.x, pending.done), readings)
        rival = take(points, rank.brightest(points.score))
        overtakes = rank.brighter(rival.score, state.best.score) & (state.averaged == 0)
        best, unbeaten = select(overtakes, rival, state.best), state.unbeaten & ~overtakes
        return state.replace(best=best, unbeaten=unbeaten, pending=pending)

    @lenient
    def counts(self, state: State) -> tuple[Array, Array]:
        """Of evaluations and of failures, with those of a batch that was broken off."""
        if state.pending is None:
            return state.nfev, state.nfail
        done = Proposal(state.pending.x, state.pending.done)
        points, _ = self._judge(done, self.read(state.pending.outputs, state.form))
        return state.nfev + done.live.sum(dtype=jnp.int32), state.nfail + _failures(done, points)

    @lenient
    def check(self, state: State) -> State:
        """`state` with its status brought up to date."""
        finished = self.algorithm.is_finished(state.memory)
        return state.replace(status=self.limits.status_of(state, self.sign, finished))

    def points(self, proposal: Proposal) -> PyTree:
        """A proposal as the user's variables, with a leading axis of `n`."""
        return jax.vmap(self.space.decode)(proposal.x)

    def batch_shapes(self) -> tuple[PyTree, Any]:
        """Those of `points` and `noise_keys`."""
        n, space = self.algorithm.pop_size, self.space
        points = (jax.ShapeDtypeStruct((n, *leaf.shape), leaf.dtype) for leaf in space.leaves)
        keys = jax.ShapeDtypeStruct((n,), jax.random.key_dtype("threefry2x32"))
        return space.structure.unflatten(points), keys if self.noisy else None

    @lenient
    def noise_keys(self, key: Array, state: State | None, rows: int = 0) -> Array | None:
        """Under noise, a fresh key for each point of the next batch, or of the first swarm."""
        if not self.noisy:
            return None
        t, step = (0, 0) if state is None else (self.next_context(state).t, state.step)
        return random.split(self._key(key, t, step, _NOISE), rows or self.algorithm.pop_size)

    def going_on_with(self, saved: Mapping[str, Any]) -> "Search":
        """With the width, the schedule and the coordinates of a stored state."""
        algorithm, space = width.of_state(self.algorithm, saved), box.of_state(self.space, saved)
        return self.replace(algorithm=algorithm, space=space)

    def was_skipped(self, score: Score) -> Array | bool:
        return self.skips and score.value >= _SKIPPED

    def spare_key(self, key: Array) -> Array:
        """For an evaluation under noise that is no part of the search."""
        return self._key(key, 0, 1, _NOISE)

    def spare_keys(self, state: State, rows: int) -> Array | None:
        if not self.noisy:
            return None
        return random.split(random.fold_in(self.spare_key(state.key), state.nfev, rows), rows)

    def _key(self, words: Array, t: Any, step: Any, purpose: int) -> Array:
        # Counters, not a chain of splits: a draw cannot depend on how the run was chunked.
        return random.fold_in(random.as_key(words), t, 3 * step + purpose)

    def _place(self, x: Array) -> Array:
        x = jax.vmap(self.space.clip)(x.astype(self.space.dtype))
        return jax.vmap(self.space.snap)(x) if self.algorithm.snaps else x

    def next_context(self, state: State) -> Context:
        step = 0 if self.algorithm.steps == 1 else state.step
        return self._context(state.nit + (step == 0), step, state.nfev).replace(starts=state.starts)

    def _context(self, t: Array, step: Array | int, nfev: Array) -> Context:
        limits, dtype = self.limits, self.space.dtype
        progress = jnp.maximum(
            t.astype(dtype) / jnp.maximum(limits.max_iter, 1), nfev.astype(dtype) / limits.max_evals
        )
        horizon = jnp.asarray(limits.horizon(self.algorithm), dtype)
        lower, upper = jnp.asarray(self.space.lower), jnp.asarray(self.space.upper)
        context = Context(lower, upper, t, step, jnp.minimum(progress, 1), horizon)
        return context.replace(discrete=self.space.discrete, noisy=self.noisy, space=self.space)

    def _recommended(
        self, state: State, points: Point, rival: Point, recommends: Array
    ) -> tuple[Point, Array]:
        """The answer under noise, where the lowest value seen is only the luckiest."""
        best, counts = state.best, points.score.violation < jnp.inf
        earlier = jnp.where((rival.x == best.x).all(), state.averaged, 0)
        total = earlier + counts.sum(dtype=jnp.int32)
        so_far = jnp.where(earlier > 0, best.fun, rival.fun)
        mean = so_far + jnp.where(counts, points.fun - so_far, 0).sum() / total.astype(so_far.dtype)
        measured = rival.replace(fun=mean, score=rival.score.replace(value=self.sign * mean))
        adopted = recommends & counts.any() & (rival.score.violation <= best.score.violation)
        overtakes = jnp.where(
            state.averaged > 0,
            rival.score.violation < best.score.violation,
            rank.brighter(rival.score, best.score),
        )
        otherwise = select(overtakes, (rival, jnp.int32(0)), (best, state.averaged))
        return select(adopted, (measured, total), otherwise)

    def _judge(self, proposal: Proposal, readings: Readings) -> tuple[Point, Score]:
        """Each point as a candidate answer, and the brightness that the algorithm is told."""
        fun, dtype = readings.fun, readings.fun.dtype
        violation = jnp.where(proposal.live, readings.violation, jnp.nan)
        maxcv = jnp.where(proposal.live, readings.maxcv, jnp.nan)
        penalty = None if self.penalty is None else jnp.asarray(self.penalty, dtype)
        value = self.sign * fun
        if self.skips:  # a stand-in that keeps them behind feasible points, in order of violation
            stand_in = _SKIPPED * (1 + jnp.minimum(violation, 1e7))
            value = jnp.where(jnp.isnan(fun) & (violation > 0), stand_in, value)
        points = Point(proposal.x, fun, maxcv, rank.by_debs_rules(value, violation))
        return points, rank.as_brightness(value, violation, penalty)


_PROPOSE, _UPDATE, _NOISE = range(3)
_SKIPPED = 1e30


def _failures(proposal: Proposal, points: Point) -> Array:
    return jnp.sum(proposal.live & (points.score.violation == jnp.inf), dtype=jnp.int32)


def _running_total(live: Array) -> Array:
    if len(live) > rank.MOST_FOR_PAIRS:
        return jnp.cumsum(live, dtype=jnp.int32)
    # The same, in the form that a CPU vectorises.
    index = jnp.arange(len(live), dtype=jnp.int32)
    return (live[:, None] & (index[:, None] <= index[None, :])).sum(axis=0, dtype=jnp.int32)


def make_search(
    algorithm: Any,
    space: Space,
    *,
    sign: int = 1,
    noisy: bool = False,
    skips: bool = False,
    penalty: Any = None,
    equality_tol: Any = 0.0,
    signature: int = 0,
    starts: int = 0,
    **limits: Any,
) -> Search:
    chosen, variables = as_algorithm(algorithm), space.unscaled.free_dim
    space = box.suited(chosen, space)
    chosen = chosen.for_dimension(space.dim)
    checks.count("pop_size", chosen.pop_size, 2)

    def in_working_precision(number: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(number), jnp.floating):
            return number
        return (jnp if is_traced(number) else np).asarray(number, space.dtype)

    reserve = chosen.reserve if isinstance(chosen, Fitting) else 0
    return Search(
        algorithm=jax.tree.map(in_working_precision, chosen),
        space=space,
        limits=make_limits(chosen.pop_size, variables, starts=starts, reserve=reserve, **limits),
        penalty=None if penalty is None else checks.number("penalty", penalty, 0, finite=False),
        equality_tol=checks.number("equality_tol", equality_tol, 0),
        signature=np.uint32(sign * int(signature) % 2**32),  # type: ignore[arg-type]
        sign=sign,
        noisy=bool(noisy),
        skips=skips,
    )


def starting_points(search: Search, x0: PyTree, *, strict: bool = True) -> Array | None:
    """For a loop that the user owns, whose batches all have one size."""
    if x0 is None:
        return None
    rows, n = search.space.encode(x0, strict=strict), search.algorithm.pop_size
    if len(rows) > n:
        raise ValueError(
            f"x0 holds {len(rows)} points, more than the swarm's {n}. Raise pop_size, or use "
            "minimize, which takes any number."
        )
    return rows
