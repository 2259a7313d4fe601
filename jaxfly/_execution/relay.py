"""The objective as an executable of its own, and how a compiled loop calls it."""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._core.tree import PyTree
from jaxfly._execution import calls, programs
from jaxfly._execution.loop import Read
from jaxfly._execution.packing import Packed, pack
from jaxfly._objective.tracing import Program, Traced
from jaxfly._search import readings
from jaxfly._search.readings import Form, Outputs, Readings
from jaxfly._search.search import Search, lenient

_own_device = functools.cache(calls.side_device)


@dataclasses.dataclass(frozen=True)
class Relayed:
    """All that the loop's program knows of the objective. Its one input is a ticket."""

    form: Form

    def reader(self, search: Search, ticket: Array, run: Array) -> Read:
        def read(points: PyTree, keys: Array | None, _: Form | None) -> Readings:
            rows = len(jax.tree.leaves(points)[0])
            like = jax.eval_shape(lambda: pack(search.read(Outputs(jnp.zeros(rows)), self.form)))
            words = calls.call(ticket, pack((run, points, keys)).arrays, like.arrays)
            return Packed(words, like.layout).unpack()

        return read


class Relay:
    """Serves one search's calls."""

    def __init__(self, search: Search, traced: Traced) -> None:
        self.search, self.traced = search, traced
        self.given = jax.device_put(
            (search.equality_tol, search.fitting, traced.inputs), _own_device()
        )
        self.executables: dict[tuple[Any, ...], Any] = {}
        self.answers: list[Any] = []  # under the last ticket, if the objective can fail
        self.replays = False  # whether the next ticket gets those again

    @property
    def first_form(self) -> Form:
        returned = self.traced.program.code.shapes
        return self.search.form_for(returned.values.dtype, returned.count)

    def serving(self, form: Form, rows: int, width: int) -> AbstractContextManager[np.int32]:
        """A ticket for batches of `rows`, from `width` runs at once."""
        if (form, rows, width) not in self.executables:
            self.executables[form, rows, width] = self._compiled(form, rows, width)
        evaluate = functools.partial(self.executables[form, rows, width], self.given)
        if jax.config.values["jax_enable_x64"]:  # which may hold for this thread alone
            evaluate = jax.enable_x64(True)(evaluate)
        can_fail = self.traced.program.code.calls_back
        return calls.ticket_for(self._noting(evaluate) if can_fail else evaluate)

    def _noting(self, evaluate: Callable[..., Any]) -> Callable[..., Any]:
        earlier = iter(self.answers if self.replays else ())
        answers: list[Any] = []
        self.answers, self.replays = answers, False

        def noted(*words: np.ndarray) -> Any:
            answers.append(next(earlier, None) or jax.block_until_ready(evaluate(*words)))
            return answers[-1]

        return noted

    def _compiled(self, form: Form, rows: int, width: int) -> Any:
        one, structure = jax.tree.flatten((np.uint32(0), *self.search.batch_shapes()))
        shapes = tuple(((rows, *x.shape[1:]) if x.shape else (), x.dtype) for x in one)
        words = _packed_like(structure, shapes, () if width == 1 else (width,))
        program, _, owners, _ = self.traced
        settings: Any = {"program": program, "form": form, "dtype": self.search.space.dtype}
        settings["device"] = _own_device()
        evaluate = programs.jitted(
            _evaluate, self.given, *words.arrays, owners=owners, layout=words.layout, **settings
        )
        return evaluate.lower(self.given, *words.arrays).compile()


def _evaluate(
    given: tuple[Any, Any, list[Any]],
    *words: Array,
    layout: Any,
    program: Program,
    form: Form,
    dtype: Any,
) -> tuple[Array, ...]:
    equality_tol, fitting, inputs = given

    def of_run(words: tuple[Array, ...]) -> tuple[Array, ...]:
        batch: Packed[tuple[Array, PyTree, Array | None]] = Packed(words, layout)
        run, points, keys = batch.unpack()
        outputs = program.reading(inputs, run)(points, keys)
        return pack(lenient(readings.read)(outputs, form, equality_tol, dtype, fitting)).arrays

    return of_run(words) if words[0].ndim == 1 else jax.vmap(of_run)(words)


@functools.lru_cache(maxsize=64)
def _packed_like(structure: Any, shapes: tuple[Any, ...], tile: tuple[int, ...]) -> Packed[Any]:
    one = jax.eval_shape(pack, structure.unflatten(jax.ShapeDtypeStruct(*x) for x in shapes))
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*tile, *x.shape), x.dtype, sharding=_own_device()), one
    )
