"""The user's functions as they are now: a program, and the arrays that it reads.

They are traced at every call, so a search never answers for stale data. Two traces are equal when
they lower to the same text, so an unchanged or rewritten function compiles nothing new, and
neither does new data in the arrays that it closes over.
"""

import hashlib
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxfly._core.tree import PyTree
from jaxfly._execution import devices, programs, tiles
from jaxfly._objective.objective import EachRun, Objective
from jaxfly._search.readings import Outputs
from jaxfly._search.search import Search

Evaluate = Callable[[PyTree, Array | None], Outputs]  # a batch's points and keys
_NOT_WORTH_ASKING = 2**24  # bytes; XLA must compile a program to tell what it needs
_texts: weakref.WeakKeyDictionary[Any, str | None] = weakref.WeakKeyDictionary()


class Code:
    """A jaxpr, compared by what it computes."""

    def __init__(self, jaxpr: core.Jaxpr, text: str, returns: PyTree) -> None:
        self.jaxpr, self.returns = jaxpr, returns
        equations = list(_equations(jaxpr))
        # The text shows neither which function a callback calls nor an array that JAX lifts out.
        callbacks = [tuple(e.params.items()) for e in equations if _calls_back(e)]
        literals = (v.val for e in equations for v in e.invars if isinstance(v, core.Literal))
        lifted = [value for value in literals if np.ndim(value)]
        digest = hashlib.sha256(text.encode())
        for array in lifted:
            digest.update(np.asarray(array).tobytes())
        self.identity = (digest.digest(), jax.tree.structure(returns), callbacks)
        made = (variable.aval for equation in equations for variable in equation.outvars)
        self.most_bytes = sum(a.size * a.dtype.itemsize for a in made if hasattr(a, "dtype"))  # type: ignore[attr-defined]
        self.calls_back = bool(callbacks)
        self.holds_data = bool(lifted) or any(
            callable(value) or getattr(value, "consts", None)
            for equation in equations
            for value in equation.params.values()
        )

    def reading(self, inputs: list[Any], run: Array | int) -> Evaluate:
        inputs = [given.of(run) if isinstance(given, EachRun) else given for given in inputs]

        def evaluate(points: PyTree, keys: Array | None) -> Outputs:
            flat = _run(self.jaxpr, *jax.tree.leaves((inputs, points, keys)))
            return jax.tree.unflatten(jax.tree.structure(self.returns), flat)

        return evaluate

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity[0])


class Traced(NamedTuple):
    """The two travel apart: JAX's caches keep the static parts of arguments for good."""

    code: Code
    inputs: list[Any]  # the arrays closed over, and then `args`
    owners: list[object]  # when one is freed, programs that contain `code` must be too
    bytes_per_run: int  # the working memory of one batch


def trace(objective: Objective, search: Search) -> Traced:
    """A batch that needs too much memory is evaluated a few points at a time."""
    objective.check_traceable_args()
    traced, at_once = _trace(objective, search), search.algorithm.pop_size
    room = devices.memory_share() // tiles.HEADROOM
    while traced.bytes_per_run > room and at_once > 1 and not objective.batched:
        at_once = max(1, at_once * room // traced.bytes_per_run)
        traced = _trace(objective.replace(at_once=at_once), search)
    if traced.bytes_per_run > devices.memory_limit():
        what, mend = (
            ("one batch", "Lower pop_size")
            if objective.batched
            else ("one point", "Split its work with jax.lax.map")
        )
        raise ValueError(
            f"The objective needs {traced.bytes_per_run / 2**30:,.1f} GiB of memory for {what}, "
            f"and there are {devices.memory_limit() / 2**30:,.1f} GiB. {mend}, or shard its data."
        )
    return traced


def _trace(objective: Objective, search: Search) -> Traced:
    given, structure = jax.tree.flatten(objective, is_leaf=lambda node: isinstance(node, EachRun))
    leaves = [leaf.of(0) if isinstance(leaf, EachRun) else leaf for leaf in given]
    batch = search.batch_shapes()

    def evaluate(leaves: list[Any], points: PyTree, keys: Array | None) -> Outputs:
        return jax.tree.unflatten(structure, leaves).in_jax(points, keys)

    closed, returns = jax.make_jaxpr(evaluate, return_shape=True)(leaves, *batch)
    text = _text_of(closed.jaxpr)
    code, inputs = Code(closed.jaxpr, text or uuid.uuid4().hex, returns), [*closed.consts, *given]
    owners = objective.owners if code.holds_data else []
    needs = min(code.most_bytes, _NOT_WORTH_ASKING)
    if text and code.most_bytes > _NOT_WORTH_ASKING:
        shapes = (jax.tree.map(_shape_of, inputs), *batch)
        program = programs.jitted(_one_batch, *shapes, code=code, owners=owners)
        needs = getattr(
            program.lower(*shapes).compile().memory_analysis(), "temp_size_in_bytes", needs
        )
    return Traced(code, inputs, owners, needs)


def _one_batch(inputs: list[Any], points: PyTree, keys: Array | None, code: Code) -> Outputs:
    return code.reading(inputs, 0)(points, keys)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    like, sharding = jax.typeof(array), devices.spread_of(array)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type, sharding=sharding)


def _text_of(jaxpr: core.Jaxpr) -> str | None:
    """JAX traces a jitted function once, so if that is all there is, it is lowered once too."""
    only = jaxpr.eqns[0] if len(jaxpr.eqns) == 1 and jaxpr.eqns[0].primitive.name == "jit" else None
    ends = ([*jaxpr.constvars, *jaxpr.invars], list(jaxpr.outvars))
    if only is None or (list(only.invars), list(only.outvars)) != ends:
        return _lowered_text(jaxpr)
    if only.params["jaxpr"] not in _texts:
        _texts[only.params["jaxpr"]] = _lowered_text(jaxpr)
    return _texts[only.params["jaxpr"]]


def _lowered_text(jaxpr: core.Jaxpr) -> str | None:
    avals: list[Any] = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        return jax.jit(lambda *flat: _run(jaxpr, *flat), keep_unused=True).lower(*shapes).as_text()
    except Exception:
        # It may need a caller's named axes, so it equals no other. A real fault shows on compiling.
        return None


def _run(jaxpr: core.Jaxpr, *flat: Any) -> list[Any]:
    closed_over = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, flat[:closed_over], *flat[closed_over:])


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _calls_back(equation: core.JaxprEqn) -> bool:
    return "callback" in equation.params or equation.primitive.name.startswith("debug")
