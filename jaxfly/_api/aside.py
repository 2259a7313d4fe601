"""Work on a batch of runs outside their loop, such as evaluating points that no step asked for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfly._core.tree import PyTree, is_traced
from jaxfly._execution import programs
from jaxfly._execution.tiles import over_tiles
from jaxfly._objective.ledger import Batch, Ledger
from jaxfly._objective.tracing import Program, Traced
from jaxfly._search.readings import Outputs
from jaxfly._search.search import Search
from jaxfly._search.state import State


@dataclasses.dataclass(frozen=True)
class Aside:
    search: Search
    objective: Traced | Ledger
    numbers: np.ndarray

    def outputs(self, states: State, x: Array, live: Any) -> Outputs:
        points, keys = self.each(_for_objective, states, x)
        if isinstance(self.objective, Ledger):
            live = np.asarray(live)
            return self.objective.aside(Batch(x, points, keys, live), live)
        program, inputs, owners, _ = self.objective
        arguments = (inputs, self.numbers, points, keys)
        return programs.jitted(_of_runs, *arguments, program=program, owners=owners)(*arguments)

    def each(self, step: Callable[..., Any], *per_run: Any, **static: Any) -> Any:
        arguments = (self.search, *per_run)
        settings: Any = {"step": step, "bound": tuple(static.items())}
        found = programs.jitted(_for_each_run, *arguments, **settings)(*arguments)
        return found if is_traced(found) or step is _for_objective else jax.device_get(found)


def _for_each_run(search: Search, *per_run: Any, step: Callable[..., Any], bound: Any) -> Any:
    return jax.vmap(functools.partial(step, search, **dict(bound)))(*per_run)


def _for_objective(search: Search, state: State, x: Array) -> tuple[PyTree, Array | None]:
    return jax.vmap(search.space.decode)(x), search.spare_keys(state, len(x))


def _of_runs(inputs: list[Any], numbers: Array, *batch: Any, program: Program) -> Outputs:
    return over_tiles(lambda lane: program.reading(inputs, lane[0])(*lane[1]), (numbers, batch), 1)
