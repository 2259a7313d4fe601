"""The move and the means that `l-shade` and `hybrid`'s colony share."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.baselines import crossover
from jaxfly._core.tree import Node
from jaxfly.parts import Context


class Settings(Node):
    """How hard a move pulls, and the share of coordinates that it changes: F and CR."""

    pull: Array
    rate: Array


def pull_about(typical: Array, share: Array) -> Array:
    """A Cauchy draw, on condition that it is positive, and at most 1."""
    lowest = jnp.arctan(-typical / 0.1)
    return jnp.clip(typical + 0.1 * jnp.tan(lowest + (jnp.pi / 2 - lowest) * share), 0, 1)


def towards_bright(
    key: Array, x: Array, bright: Array, a: Array, b: Array, tried: Settings, context: Context
) -> Array:
    """`x + pull * (bright - x + a - b)` on some coordinates, and halfway to a wall in the way."""
    mutant = x + tried.pull[:, None] * (bright - x + a - b)
    moved = crossover(key, x, mutant, tried.rate[:, None])
    wall = jnp.clip(moved, context.lower[None], context.upper[None])
    return jnp.where(moved == wall, moved, x / 2 + wall / 2)


def lehmer_mean(weights: Array, values: Array) -> Array:
    return jnp.sum(weights * values**2) / (jnp.sum(weights * values) + 1e-30)
