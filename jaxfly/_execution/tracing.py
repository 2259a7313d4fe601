"""The user's functions as they are now: a program, and the arrays that it reads.

They are traced at every call, so a search never answers for stale data. Two traces are equal when
they lower to the same text, so an unchanged or rewritten function compiles nothing new, and
neither does new data in the arrays that it closes over.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxfly._core.tree import PyTree
from jaxfly._execution.objective import Objective
from jaxfly._search.readings import Outputs
from jaxfly._search.search import Search

Evaluate = Callable[[PyTree, Array | None], Outputs]  # a batch's points and keys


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
        self.holds_data = bool(lifted) or any(
            callable(value) or getattr(value, "consts", None)
            for equation in equations
            for value in equation.params.values()
        )

    def reading(self, inputs: list[Any]) -> Evaluate:
        def evaluate(points: PyTree, keys: Array | None) -> Outputs:
            flat = _run(self.jaxpr, *inputs, *jax.tree.leaves((points, keys)))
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


def trace(objective: Objective, search: Search) -> Traced:
    objective.check_traceable_args()
    leaves, structure = jax.tree.flatten(objective)
    batch = search.batch_shapes()

    def evaluate(leaves: list[Any], points: PyTree, keys: Array | None) -> Outputs:
        return jax.tree.unflatten(structure, leaves).in_jax(points, keys)

    closed, returns = jax.make_jaxpr(evaluate, return_shape=True)(leaves, *batch)
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *leaves]
    code = Code(jaxpr, _lowered_text(jaxpr), returns)
    return Traced(code, inputs, objective.owners if code.holds_data else [])


def _lowered_text(jaxpr: core.Jaxpr) -> str:
    avals: list[Any] = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        return jax.jit(lambda *flat: _run(jaxpr, *flat), keep_unused=True).lower(*shapes).as_text()
    except Exception:
        # It may need a caller's named axes, so it equals no other. A real fault shows on compiling.
        return uuid.uuid4().hex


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
