"""A search as an Optax transformation."""

import functools
import importlib.util
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms import as_algorithm
from jaxfly._algorithms.hybrid import hybrid, width
from jaxfly._algorithms.hybrid.algorithm import Memory
from jaxfly._api import optimizer
from jaxfly._api.optimizer import OptimizerState
from jaxfly._core import files
from jaxfly._core.flatten import make_space
from jaxfly._core.order import order_of
from jaxfly._core.scaled import GIVEN, Scaled
from jaxfly._core.tree import PyTree
from jaxfly._core.variables import Box
from jaxfly._objective.objective import Objective
from jaxfly._search.keys import key_words
from jaxfly._search.migration import migrated
from jaxfly._search.saving import as_saved, named_arrays
from jaxfly._search.search import Search, make_search, starting_points
from jaxfly.parts import Algorithm

if TYPE_CHECKING:
    import optax

_KIND = "jaxfly optax state"
_NOTES = {  # where format 2 kept those of `hybrid`
    "batch.note.0": "batch.note.scout",
    "batch.note.1.pull": "batch.note.colony.pull",
    "batch.note.1.rate": "batch.note.colony.rate",
}


def as_optax(
    algorithm: str | Algorithm,
    bounds: Any,
    *,
    key: jax.Array | int = 0,
    max_evals: int | None = None,
    max_iter: int | None = None,
) -> "optax.GradientTransformationExtraArgs":
    """A derivative-free Optax optimiser: `tx.update(None, state, params, value_fn=loss)`.

    Each update evaluates one batch of `pop_size` points, and its result moves `params` to the
    best point so far. The first swarm holds the initial `params`, clipped to the bounds. Other
    keywords of `update` go to `value_fn` if it takes them. Values from different updates are
    compared, so the loss should not change between them, as it does with minibatches. The state
    goes through `flax.serialization`.

    Args:
        algorithm: As for `minimize`.
        bounds: As for `minimize`, in the structure of `params`. `Box(low, high)` of two numbers
            bounds every parameter alike. Open sides are measured from the initial `params`.
        key: As for `minimize`.
        max_evals: The budget that schedules are spread over, by default that of `minimize`.
            Once it is spent, `state.done` is true and updates find nothing new.
        max_iter: The same in generations, which for most algorithms is the number of updates.

    Examples:
        >>> import optax
        >>> params, loss = {"w": jnp.zeros(2)}, lambda p: jnp.sum((p["w"] - 0.5) ** 2)
        >>> tx = jaxfly.as_optax("de", jaxfly.Box(-1.0, 1.0))
        >>> @jax.jit
        ... def step(params, state):
        ...     updates, state = tx.update(None, state, params, value_fn=loss)
        ...     return optax.apply_updates(params, updates), state
        >>> state = tx.init(params)
        >>> for _ in range(60):
        ...     params, state = step(params, state)
        >>> print(params["w"].round(3))
        [0.5 0.5]
    """
    import optax  # here, because it takes as long to import as the rest of jaxfly

    chosen, words = as_algorithm(algorithm), key_words(key)
    _teach_flax()

    def search_for(params: PyTree, anchors: jax.Array | None = None) -> Search:
        space = make_space(bounds, params, like=params)
        if isinstance(space, Scaled) and anchors is not None:
            space = space.replace(units=GIVEN).at(anchors)  # the initial params', not these
        return make_search(chosen, space, max_evals=max_evals, max_iter=max_iter)

    def init(params: PyTree) -> OptimizerState:
        search = search_for(params)
        return optimizer.init(search, words, starting_points(search, params, strict=False))

    def update(
        updates: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, OptimizerState]:
        if params is None or value_fn is None:
            raise TypeError(
                "update needs params and the loss: tx.update(None, state, params, value_fn=loss)."
            )
        search = search_for(params, state.run.anchors).going_on_with(as_saved(state))
        loss = functools.partial(value_fn, **_accepted(value_fn, extra_args))
        objective = Objective.of(loss).replace(order=order_of(params))
        state = optimizer.tell(search, state, objective.in_jax(search.points(state.batch), None))
        best = search.space.decode(state.run.best.x)
        plain = search.space.unscaled
        return jax.tree.map(
            _step, params, best, *map(plain.decode, (plain.lower, plain.upper))
        ), state

    return optax.GradientTransformationExtraArgs(init, update)


def _step(old: Array, new: Array, low: Array, high: Array) -> Array:
    """`new - old`, nudged so that adding it to `old` cannot round to outside the bounds."""

    def inwards(number: Array, lands: Array) -> Array:
        towards = jnp.where(lands < low, jnp.inf, jnp.where(lands > high, -jnp.inf, number))
        return jnp.nextafter(number, towards.astype(number.dtype))

    if not jnp.issubdtype(old.dtype, jnp.floating):
        return new.astype(old.dtype) - old
    new = new.astype(old.dtype)
    step = inwards(new, new) - old
    return inwards(step, old + step)


@functools.cache
def _teach_flax() -> None:
    """Flax writes only the types that it has been told of."""
    if importlib.util.find_spec("flax") is None:
        return
    from flax import serialization

    def to_dict(state: OptimizerState) -> dict[str, Any]:
        return {"version": files.FORMAT_VERSION, "arrays": named_arrays(state)}

    def from_dict(target: OptimizerState, saved: dict[str, Any]) -> OptimizerState:
        files.check_format("The checkpoint", _KIND, _KIND, int(saved.get("version", 0)))
        stored = saved["arrays"]
        run = {k.removeprefix("run."): v for k, v in stored.items() if k.startswith("run.")}
        target = _with_schedule_of(run, target)
        arrays = {f"run.{k}": v for k, v in migrated(run, named_arrays(target.run)).items()}
        batch = {k: v for k, v in stored.items() if k.startswith("batch.")}
        arrays |= {_NOTES.get(k, k) if "memory.stage" in run else k: v for k, v in batch.items()}
        arrays = serialization.from_state_dict(named_arrays(target), arrays)
        return jax.tree.unflatten(jax.tree.structure(target), list(arrays.values()))

    serialization.register_serialization_state(OptimizerState, to_dict, from_dict, override=True)


def _with_schedule_of(run: dict[str, Any], target: OptimizerState) -> OptimizerState:
    """Before format 3, `hybrid` had the frugal schedule at every width."""
    if (
        "nfail" in run
        or "memory.next_global" not in run
        or not isinstance(target.run.memory, Memory)
    ):
        return target
    box = Box(0, np.ones(np.shape(run["best.x"])[-1], target.run.best.x.dtype))
    search = make_search(width.of_state(hybrid(), run), make_space(box), max_evals=None, max_iter=1)
    frugal = optimizer.init.eval_shape(search, key_words(0), None)
    return frugal.replace(run=frugal.run.replace(anchors=target.run.anchors))


def _accepted(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain, every transformation is given the keywords meant for any of them."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
