"""Reading `known`: points that were evaluated elsewhere."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxfly._core import checks
from jaxfly._core.labels import Labels
from jaxfly._core.tree import is_traced
from jaxfly._objective.ledger import Ledger, outputs_at
from jaxfly._objective.objective import Objective
from jaxfly._objective.returns import told
from jaxfly._search.readings import Outputs
from jaxfly._search.search import Search
from jaxfly._search.start import Known


def read_known(
    known: Any, search: Search, labels: Labels, objective: Objective, ledger: Ledger | None
) -> Known | None:
    """Their values are taken on trust. Their constraints are not given, and so are computed."""
    if known is None:
        return None
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError(f"known must be a pair (xs, values), got a {type(known).__name__}.")
    values = told("known's values", known[1])
    if not values.size:
        return None
    xs, plain = labels.take_off(known[0], "known's xs"), search.space.unscaled
    given = plain.rows(xs, "known's xs")
    if values.size != len(given):
        raise ValueError(f"known has {len(given)} points, but values of shape {values.shape}.")
    allowed = plain.encode(xs, strict=False)
    is_outside = plain.moved(given, allowed).any(axis=1)
    if not is_traced(is_outside) and is_outside.any():
        checks.warn(
            f"{is_outside.sum()} of the {len(given)} known points lie outside the bounds, "
            "and are left out."
        )
    x = jax.vmap(search.space.inward)(allowed)
    outputs = _limits(objective.without_fun(), search, x, ledger)
    return Known(x, outputs.replace(values=jnp.where(is_outside, jnp.nan, values.ravel())))


def _limits(objective: Objective, search: Search, x: jax.Array, ledger: Ledger | None) -> Outputs:
    if not objective.rules:
        return Outputs(x[:, 0])
    points = jax.vmap(search.space.decode)(x)
    if ledger is None:
        return objective.in_jax(points, None)
    python = dataclasses.replace(ledger.python, objective=objective)
    return outputs_at(python, points, None, ledger.skip_errors)
