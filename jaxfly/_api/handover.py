"""From the states of a batch of runs to the `Result` that the user is handed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfly._api.aside import Aside
from jaxfly._api.result import Result, result_of
from jaxfly._core.labels import Labels
from jaxfly._core.tree import PyTree, constant, is_traced, take
from jaxfly._objective.ledger import Ledger
from jaxfly._objective.objective import Objective
from jaxfly._search.history import History
from jaxfly._search.search import Search
from jaxfly._search.state import State, Status


class Wide(np.ndarray):
    """64-bit numbers that JAX would narrow. It has the habits that programs expect of a result."""

    def block_until_ready(self) -> "Wide":
        return self

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


@jax.jit
def _summaries(search: Search, states: State) -> Result:
    return jax.vmap(result_of, in_axes=(None, 0))(search, states).replace(state=None)


@jax.jit
def _placed(states: State) -> State:
    """For many small arrays, this is five times as fast as `device_put`."""
    return states


@dataclasses.dataclass(frozen=True)
class Handover:
    aside: Aside
    objective: Objective
    labels: Labels
    single: bool
    users_x64: bool

    @property
    def search(self) -> Search:
        return self.aside.search

    @property
    def ledger(self) -> Ledger | None:
        return self.aside.objective if isinstance(self.aside.objective, Ledger) else None

    def __call__(self, states: State, history: History | None, is_late: bool = False) -> Result:
        result = _summaries(self.search, states)
        if is_traced(result):
            result = result.replace(state=states, history=history, aux=self._aux(states, result.x))
            result = take(result, 0) if self.single else result
            return result.replace(
                x=self.labels.put_on(result.x), swarm=self.labels.put_on(result.swarm)
            )

        result = jax.device_get(result)  # where indexing compiles nothing
        result = result.replace(status=self.status(result.status, is_late))
        aux = self._aux(states, result.x)
        result = result.replace(state=states, history=history)
        result = self.placed(take(result, 0) if self.single else result)
        result = result.replace(history=self.labelled(result.history))
        x = self.labels.put_on(jax.tree.map(_scalar_if_wide, result.x))
        if aux is not None:
            aux = (
                _of_runs(aux, self.single) if self.ledger else take(aux, 0) if self.single else aux
            )
        return result.replace(x=x, swarm=self.labels.put_on(result.swarm), aux=aux)

    def status(self, status: Any, is_late: bool) -> Any:
        return np.where(is_late & (status == Status.RUNNING), np.int32(Status.MAX_TIME), status)

    def labelled(self, history: History | None) -> History | None:
        if history is None or history.swarm is None:
            return history
        return history.replace(swarm=self.labels.put_on(history.swarm))

    def placed(self, result: Any) -> Any:
        if self.users_x64 or self.ledger is None:
            return jax.device_put(result.replace(state=None)).replace(state=_placed(result.state))
        return self.as_arrays(result)

    def as_arrays(self, tree: PyTree) -> PyTree:
        if self.users_x64 or self.ledger is None:
            return jax.device_put(tree)
        return jax.tree.map(
            lambda leaf: np.array(leaf).view(Wide) if leaf.itemsize == 8 else jax.device_put(leaf),
            tree,
        )

    def _aux(self, states: State, x: PyTree) -> Any:
        if not self.objective.has_aux:
            return None
        keys = jax.vmap(self.search.spare_key)(states.key) if self.search.noisy else None
        if self.ledger is None:
            return constant(self._aux_in_jax(x, keys))
        self.ledger.keep_aux_of(states.best.x, states.best.fun)
        return [
            self.ledger.aux(run, point, *take((x, keys), np.s_[run : run + 1]))
            if states.best.score.violation[run] < np.inf
            else None
            for run, point in enumerate(states.best.x)
        ]

    @functools.cached_property
    def _aux_in_jax(self) -> Callable[[PyTree, Array | None], PyTree]:
        """A traced function is pure, so asking again at the end spares the steps carrying it."""

        def at_each(objective: Objective, x: PyTree, keys: Array | None) -> PyTree:
            return lax.map(lambda one: objective.aux_at(*one), (x, keys))

        original = self.objective
        leaves, structure = jax.tree.flatten(original)
        compiled = jax.jit(
            lambda leaves, *rest: at_each(
                jax.tree.unflatten(structure, leaves).with_dicts_like(original), *rest
            )
        )
        return functools.partial(compiled, leaves)


def _scalar_if_wide(leaf: Any) -> Any:
    """A NumPy scalar can be a key of a dict, and passes for a Python number."""
    return leaf[()] if isinstance(leaf, Wide) and not leaf.ndim else leaf


def _of_runs(auxes: list[Any], single: bool) -> Any:
    """With a leading axis on each leaf, or failing that on the whole."""

    def stack(*leaves: Any) -> np.ndarray:
        numeric = all(
            isinstance(leaf, int | float | np.number | np.bool_ | np.ndarray | Array)
            for leaf in leaves
        )
        is_even = numeric and len(set(map(np.shape, leaves))) == 1
        return np.stack(leaves) if is_even else np.fromiter(leaves, object)

    if single:
        return auxes[0]
    if len(set(map(jax.tree.structure, auxes))) > 1:
        return np.fromiter(auxes, object)
    return jax.tree.map(stack, *auxes)
