"""From the states of a fit to its `Fit`. The errors take a few evaluations of their own."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms.fitting import errors
from jaxfly._api.fit import Fit
from jaxfly._api.handover import Handover
from jaxfly._core.order import in_order
from jaxfly._core.squares import flat
from jaxfly._core.tree import PyTree, constant, is_traced, take
from jaxfly._search.history import History
from jaxfly._search.readings import Outputs
from jaxfly._search.search import Search, lenient
from jaxfly._search.state import State


@dataclasses.dataclass(frozen=True)
class FitHandover(Handover):
    # By the best points, so that no callback repeats the evaluations, nor the rescue of an error.
    measured: dict[bytes, dict[str, Any]] = dataclasses.field(default_factory=dict)

    def __call__(self, states: State, history: History | None, is_late: bool = False) -> Any:
        result = super().__call__(states, history, is_late)
        if is_traced(result):
            found = self._measure(states)
        elif is_late or not np.any(states.running):
            if (best := np.asarray(states.best.x).tobytes()) not in self.measured:
                self.measured[best] = {}
                self.measured[best] = self._measure(states)
            found = self.measured[best]
        else:
            found = {}
        fit = Fit(**vars(result))
        if not found:
            return fit
        found = take(found, 0) if self.single else dict(found)
        nfev, success = (x if is_traced(x) else np.asarray(x) for x in (fit.nfev, fit.success))
        found["nfev"] = found["nfev"] + nfev
        found["success"] = success & ~found["underflows"]
        found = found if is_traced(result) else self.as_arrays(found)
        ordered = {name: in_order(self.labels.order, found[name]) for name in _PER_PARAMETER}
        return fit.replace(**found | ordered)

    def _measure(self, states: State) -> dict[str, Any]:
        if self.ledger is not None:
            self.ledger.workers.deadline = math.inf  # `max_time` is for the search
        x, live = self.aside.each(_stencil, states)
        outputs = self.aside.outputs(states, x, live)
        found = constant(self.aside.each(_findings, states, x, live, outputs))
        if self.ledger is not None and self.ledger.residuals is not None:
            leaves, structure = jax.tree.flatten(self.ledger.residuals)
            count = sum(leaf.size for leaf in leaves)
            rows = np.broadcast_to(found["residuals"], (len(x), count))
            found["residuals"] = _in_pieces(rows, [leaf.shape for leaf in leaves], structure)
        return found


_PER_PARAMETER = ("stderr", "undetermined", "at_bound")


def _in_pieces(numbers: Any, shapes: list[tuple[int, ...]], structure: Any) -> PyTree:
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return structure.unflatten(
        numbers[..., first:end].reshape((*numbers.shape[:-1], *shape))
        for first, end, shape in zip(ends, ends[1:], shapes, strict=False)
    )


@lenient
def _stencil(search: Search, state: State) -> tuple[Array, Array]:
    """Or, if no point had a value, the last samples: to see which residual always fails."""
    context, x = search.next_context(state), state.best.x
    rows = errors.stencil(x, state.memory.gauge.central(x, context), context.lower, context.upper)
    has_value = state.best.score.violation < jnp.inf
    others = state.memory.swarm.x[: len(rows)].at[0].set(x)
    live = jnp.concatenate([jnp.ones(1, bool), context.continuous, context.continuous])
    return jax.vmap(search.space.clip)(jnp.where(has_value, rows, others)), live


@lenient
def _findings(
    search: Search, state: State, u: Array, live: Array, outputs: Outputs
) -> dict[str, Any]:
    space, plain, context = search.space, search.space.unscaled, search.next_context(state)
    dtype, best, memory = state.best.fun.dtype, state.best, state.memory
    residuals = flat(outputs.residuals, jnp).astype(dtype)
    limits, equalities = (
        jnp.zeros((len(u), 0), dtype) if part is None else part.astype(dtype)
        for part in (outputs.constraints, outputs.equalities)
    )
    x = space.searched(jax.vmap(space.outward)(u)).astype(dtype)
    found = errors.errors_of(x, residuals, equalities, search.algorithm.loss, memory.gauge.eps)  # type: ignore[attr-defined]

    gap = jnp.minimum(best.x - context.lower, context.upper - best.x)
    rests = context.continuous & (gap <= 2 * memory.gauge.forward(best.x, context))
    has_value = best.score.violation < jnp.inf
    sizes = memory.gauge.natural(best.x, context)
    underflows = errors.is_lost_in_squares(u / sizes[None], flat(outputs.residuals, jnp))
    underflows &= has_value
    is_open = context.continuous & (found.undetermined | ~has_value | underflows)
    is_blank, free = rests | is_open, space.searched(jnp.arange(plain.dim))

    def whole(values: Array) -> Array:
        return jnp.zeros(plain.dim, values.dtype).at[free].set(values)

    def like_x(values: Array) -> PyTree:
        return _in_pieces(values, [leaf.shape for leaf in plain.leaves], plain.structure)

    is_stepped = ~context.continuous & (context.width > 1)
    stderr = jnp.where(is_stepped, jnp.nan, jnp.where(is_blank, jnp.inf, found.stderr))
    is_odd, index = ~jnp.isfinite(stderr), jnp.arange(len(stderr))
    covariance = jnp.where(is_odd[:, None] | is_odd[None], jnp.nan, found.covariance)
    covariance = covariance.at[index, index].set(stderr**2)
    always = (~jnp.isfinite(residuals) | ~live[:, None]).all(axis=0) & ~has_value
    reach = jnp.max(jnp.abs(limits - limits[:1]), axis=0, where=live[:, None], initial=0)
    record = memory.tally.record.score.value
    gain = record - best.score.value - memory.gauge.blur  # by a descent that is still under way
    has_ended = memory.tally.is_sure & (gain <= 0.01 * record / len(residuals[0]))
    return {
        "nfev": live.sum(dtype=jnp.int32),
        "residuals": take(outputs.residuals, 0),
        "stderr": like_x(whole(stderr)),
        "covariance": jnp.zeros((plain.dim,) * 2, dtype)
        .at[free[:, None], free[None]]
        .set(covariance),
        "undetermined": like_x(whole(is_open)),
        "at_bound": like_x(whole(rests & has_value)),
        "converged": has_ended & ~underflows,
        "underflows": underflows,
        "dof": found.freedom.astype(jnp.int32),
        "on_constraint": (limits[0] + reach > 0).any(),
        "failing": jnp.where(always.any(), jnp.argmax(always), -1).astype(jnp.int32),
    }
