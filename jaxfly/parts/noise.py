"""The random term of a move. Any `noise(key, shape) -> array` will do."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfly.parts import random

Noise = Callable[[Array, random.Shape], Array]

_ETA = 1.5
_PHI = (
    math.gamma(1 + _ETA)
    * math.sin(math.pi * _ETA / 2)
    / (math.gamma((1 + _ETA) / 2) * _ETA * 2 ** ((_ETA - 1) / 2))
) ** (1 / _ETA)


def uniform_noise(key: Array, shape: random.Shape) -> Array:
    """Uniform on (-1/2, 1/2)."""
    return random.uniform(key, shape) - 0.5


def levy_noise(key: Array, shape: random.Shape) -> Array:
    """Mantegna's Levy step `phi * u / |v|^(1/eta)`, for standard normal u and v and eta = 1.5.

    The pair (u, v) is drawn in polar form, which gives `u / |v|` and `v^2` without either normal.
    """
    angle, radius = random.uniform_pair(key, shape)
    angle = 2 * angle - 1
    ratio = random.quarter_sine(angle) / random.quarter_sine(1 - jnp.abs(angle))
    v_squared = -2 * jnp.log(radius) / (1 + ratio**2)
    return _PHI * ratio * jnp.exp(jnp.log(v_squared) * ((1 - 1 / _ETA) / 2))
