"""Ask and tell: the same search with the loop in the user's hands."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfly._api.result import Result, result_of
from jaxfly._core import checks
from jaxfly._core.flatten import labelled_space
from jaxfly._core.labels import Labels
from jaxfly._core.tree import Node, PyTree, is_traced, select
from jaxfly._execution.size import check_size
from jaxfly._objective.returns import told, warn_if_true_or_false
from jaxfly._search import audit
from jaxfly._search.keys import key_of_run, key_words
from jaxfly._search.readings import Outputs
from jaxfly._search.saving import SavedState, as_saved, restore
from jaxfly._search.search import Search, make_search, starting_points
from jaxfly._search.state import State
from jaxfly.parts import Algorithm, Proposal

_APART = 3e-3  # in widths


class OptimizerState(Node):
    """A run and the batch that it is waiting for."""

    run: State
    batch: Proposal

    @property
    def live(self) -> Array:
        """Which rows of the batch count. The others repeat the best point and may be skipped."""
        return self.batch.live

    @property
    def done(self) -> Array:
        """Whether the run has ended. From then on no row is live and `tell` changes nothing."""
        return ~self.run.running


@jax.tree_util.register_pytree_node_class
class Optimizer:
    """A search whose loop you own. Its methods are pure and work under `jit`, `scan` and `vmap`.

    The arguments are those of `minimize`, and so is the result for one key. `sense="max"`
    maximises. Each `ask` gives `pop_size` points, of which only those marked in `state.live` count.

    With constraints, set `n_constraints` to their number, equalities included. A state's shape is
    fixed before the first `tell`, so without it `hybrid` and `sqp` see only the total violation.

    Open bounds need `x0` here, and not only in `init`. Inside `jit`, a category is its place among
    the options. Values are kept in JAX's precision, with a warning if that hides their differences.

    Examples:
        >>> opt = jaxfly.Optimizer("de", [(-5, 5)] * 2, max_evals=3000)
        >>> state = opt.init(0)
        >>> while not state.done:
        ...     xs, state = opt.ask(state)
        ...     state = opt.tell(state, [(x - 1) @ (x - 1) for x in np.asarray(xs)])
        >>> print(opt.result(state).x.round(2))
        [1. 1.]
    """

    def __init__(
        self,
        algorithm: str | Algorithm,
        bounds: Any,
        *,
        max_evals: int | None = None,
        max_iter: int | None = None,
        target: float | None = None,
        patience: int | None = None,
        ftol: float = 0.0,
        equality_tol: float = 1e-4,
        penalty: float | None = None,
        sense: Literal["min", "max"] = "min",
        noisy: bool = False,
        n_constraints: int = 0,
        x0: PyTree = None,
        scale: Any = None,
    ) -> None:
        space, self._labels = labelled_space(bounds, x0, scale)
        self._shown = checks.count("n_constraints", n_constraints, 0)
        self._search = make_search(
            algorithm,
            space,
            sign=1 if checks.known_name("sense", sense, ("min", "max")) == "min" else -1,
            noisy=noisy,
            penalty=penalty,
            equality_tol=equality_tol,
            signature=self._labels.signature,
            max_evals=max_evals,
            max_iter=max_iter,
            target=target,
            patience=patience,
            ftol=ftol,
        )
        check_size(self._search, 1, None)
        self._x0 = self._starts(x0)

    def init(self, key: Array | int = 0, x0: PyTree = None) -> OptimizerState:
        """A run that waits for its first swarm, which holds this `x0` or the optimiser's own."""
        starts = self._x0 if x0 is None else self._starts(x0)
        return init(self._search, key_words(key), starts, self._shown)

    def resume(self, state: OptimizerState | State | SavedState) -> OptimizerState:
        """A run that goes on from a result's `state`, or from `load_state`.

        Other variables or another sense are refused. That the values mean the same is up to you.
        """
        saved = as_saved(state)
        search = self._search.going_on_with(saved)
        resumed, has_moved = _resume(search, restore(search, saved))
        if not is_traced(has_moved) and has_moved:
            raise ValueError(
                "state was made with other bounds, options of a Choice or sense, so its values do "
                "not hold here. Go on with the same, or pass its best point to init as x0."
            )
        return resumed

    def ask(self, state: OptimizerState) -> tuple[PyTree, OptimizerState]:
        """The points to evaluate, along a leading axis. Asking again gives the same points."""
        return self._labels.put_on(_points(self._search, state)), state

    def tell(
        self, state: OptimizerState, values: Any, constraints: Any = None, equalities: Any = None
    ) -> OptimizerState:
        """Report the points' values, and a row of constraint values for each if there are any."""
        n = len(state.live)

        def rows(name: str, given: Any) -> Array:
            if name != "values":
                warn_if_true_or_false(name, given)
            array = told(name, given)
            if array.shape[:1] != (n,) or (name == "values" and array.size != n):
                raise ValueError(
                    f"{name} has shape {array.shape}, but ask gave {n} points. "
                    "Give one entry for each; any number will do where state.live is false."
                )
            return jnp.asarray(array.reshape(n, -1), float)

        outputs = Outputs(
            rows("values", values)[:, 0],
            None if constraints is None else rows("constraints", constraints),
            None if equalities is None else rows("equalities", equalities),
        )
        if self._shown not in (0, outputs.count):
            raise ValueError(
                f"n_constraints={self._shown}, but tell got {outputs.count} values for each point "
                "in constraints and equalities together."
            )
        if outputs.values.dtype == jnp.float32 and not is_traced((self._search, state, values)):
            _warn_if_rounding_hides(told("values", values).ravel(), state, self._search)
        return tell(self._search, state, outputs)

    def result(self, state: OptimizerState) -> Result:
        """The best point so far."""
        result = _result(self._search, state)
        return result.replace(
            x=self._labels.put_on(result.x), swarm=self._labels.put_on(result.swarm)
        )

    def _starts(self, x0: PyTree) -> Array | None:
        return starting_points(self._search, self._labels.take_off(x0))

    def tree_flatten(self) -> tuple[tuple[Search, Array | None], tuple[int, Labels]]:
        # Labels are structure, so numbers leave theirs behind: new ones are to compile nothing.
        labels = self._labels
        if not labels.categories:
            labels = _without_tables(labels.structure, labels.order)
        return (self._search, self._x0), (self._shown, labels)

    @classmethod
    def tree_unflatten(cls, structure: Any, children: Any) -> "Optimizer":
        optimizer = object.__new__(cls)
        (optimizer._search, optimizer._x0), (optimizer._shown, optimizer._labels) = (
            children,
            structure,
        )
        return optimizer


@functools.cache
def _without_tables(structure: Any, order: Any) -> Labels:
    """One object, since labels are compared by identity."""
    return Labels(structure, {}, order)


def _warn_if_rounding_hides(values: np.ndarray, state: OptimizerState, search: Search) -> None:
    """Points that have all but met are expected to tie."""
    counts = np.asarray(state.live) & np.isfinite(values.astype(float))
    with np.errstate(over="ignore"):
        given, kept = (
            len(np.unique(values[counts].astype(dtype))) for dtype in (float, np.float32)
        )
    if 2 * kept > given or not given:
        return
    spread = np.ptp(np.asarray(state.batch.x)[counts], axis=0)
    space = search.going_on_with(as_saved(state)).space
    if np.any(spread > _APART * np.subtract(space.upper, space.lower)):
        checks.warn(
            "values differ by less than float32 can hold, so the search sees them as equal. "
            f"Subtract their common part, or {checks.USE_X64}."
        )


@functools.partial(jax.jit, static_argnames="shown")
def init(search: Search, key: Array, x0: Array | None, shown: int = 0) -> OptimizerState:
    key = key_of_run(key, 0)
    first = search.first_swarm(key, x0)
    unseen = search.unstarted(
        key, first, 0 if x0 is None else len(x0), search.form_for(jnp.result_type(float), shown)
    )
    # Later batches' other fields are placeholders, so that the state has one structure.
    return OptimizerState(unseen, search.propose(unseen).replace(x=first.x, live=first.live))


@jax.jit
def tell(search: Search, state: OptimizerState, outputs: Outputs) -> OptimizerState:
    search = search.going_on_with(as_saved(state))
    readings = search.read(outputs, state.run.form)
    run = lax.cond(
        state.run.nfev == 0,
        lambda: search.begin(state.run.key, state.batch, readings, state.run.starts),
        lambda: search.absorb(state.run, state.batch, readings),
    )
    run = select(state.done, state.run, run)
    return OptimizerState(run, search.propose(run))


@jax.jit
def _resume(search: Search, run: State) -> tuple[OptimizerState, Array]:
    has_moved = audit.has_moved(search, run)
    run = run.replace(signature=jnp.asarray(search.signature))
    checked = search.check(run)
    batch = search.propose(checked)
    first = batch.replace(x=search.algorithm.swarm(run.memory).x, live=jnp.ones_like(batch.live))
    resumed = select(run.nfev == 0, OptimizerState(run, first), OptimizerState(checked, batch))
    return resumed, has_moved


@jax.jit
def _points(search: Search, state: OptimizerState) -> PyTree:
    return search.going_on_with(as_saved(state)).points(state.batch)


@jax.jit
def _result(search: Search, state: OptimizerState) -> Result:
    return result_of(search.going_on_with(as_saved(state)), state.run)
