"""Descents and clouds spend credit, which sampling earns and success adds to."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._core.tree import Node

# In evaluations per variable: what a search usually takes, and what a new optimum earns.
DESCENT_COSTS, CLOUD_COSTS = 25, 250
_DESCENT_BONUS, _CLOUD_BONUS, _FIRST_CREDIT = 100, 500, 200
_WHEN_SMOOTH, _WHEN_RUGGED = 0.15, 4.65  # what clouds earn for each of the others' evaluations


class Account(Node):
    descents: Array  # the evaluations that each kind may still use
    clouds: Array
    in_vain: Array  # the recent share of descents that fell short

    @classmethod
    def start(cls, x: Array) -> Self:
        nothing = jnp.zeros((), x.dtype)
        return cls(nothing + _FIRST_CREDIT * len(x), nothing, nothing)

    def charged(self, by_lane: Array, is_cloud: Array, by_fireflies: Array, leading: Array) -> Self:
        """A landscape is rugged if descents end in vain, or if a large share is `leading`."""
        by_clouds, by_descents = (jnp.sum(by_lane, where=mask) for mask in (is_cloud, ~is_cloud))
        rugged = jnp.maximum(self.in_vain, jnp.clip(6 * (leading - 0.14), 0, 1))
        rate = (_WHEN_SMOOTH + (_WHEN_RUGGED - _WHEN_SMOOTH) * rugged).astype(self.clouds.dtype)
        return self.replace(
            descents=self.descents + by_fireflies - by_descents,
            clouds=self.clouds + rate * (by_fireflies + by_descents) - by_clouds,
        )

    def rewarded(self, has_found: Array, is_cloud: Array, dim: int) -> Self:
        return self.replace(
            descents=self.descents + _DESCENT_BONUS * dim * jnp.sum(has_found & ~is_cloud),
            clouds=self.clouds + _CLOUD_BONUS * dim * jnp.sum(has_found & is_cloud),
        )

    def after(self, has_descended: Array, in_vain: Array) -> Self:
        change = jnp.sum(in_vain - self.in_vain, where=has_descended)
        return self.replace(in_vain=self.in_vain + 0.05 * change)
