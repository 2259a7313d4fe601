"""A covariance of linear size, and its natural gradient. `cr-fm-nes` and `hybrid` share these."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._core.tree import Node, dot, product, select
from jaxfly.parts import random

_LARGEST_CHANGE = 0.5  # of a scale or the axis in one update, which keeps a scale positive
_LARGEST_SCALE = 1e8


class Spindle(Node):
    """The covariance `D (1 + v v') D`: a scale for each variable, and one long direction."""

    scales: Array  # D
    axis: Array  # v

    @classmethod
    def start(cls, key: Array, scales: Array) -> Self:
        axis = random.normal(key, scales.shape).astype(scales.dtype)
        return cls(scales, axis / math.sqrt(len(scales)))

    def stretched(self, z: Array) -> Array:
        """Standard normal draws, one or a row of each, as draws from `1 + v v'`."""
        gain = 1 / (1 + jnp.sqrt(1 + dot(self.axis, self.axis)))
        return z + (gain * dot(z, self.axis))[..., None] * jnp.broadcast_to(self.axis, z.shape)

    def refitted(self, z: Array, weights: Array, path: Array, count: Array, parents: Array) -> Self:
        """After `count` draws and a path, by Nomura & Ono 2022. A draw and its mirror teach alike.

        Their equations are linear in each draw's moments, so those are summed first.
        """
        d, n = len(self.axis), jnp.maximum(dot(self.axis, self.axis), 1e-12)
        u, gamma, y, path = self.axis / jnp.sqrt(n), 1 + n, self.stretched(z), path / self.scales
        many = weights * jnp.tanh(
            (jnp.minimum(0.02 * count, 3 * math.log(d)) + 5) / (0.23 * d + 25)
        )
        one = max(d - 5, 0) / (3 * ((d + 1.3) ** 2 + parents))
        total, squares = many.sum() + one, product(many, y**2) + one * path**2
        along = product(many * dot(y, u), y) + one * dot(path, u) * path

        q = u**2
        a = jnp.minimum(jnp.sqrt(n**2 + (2 * gamma - jnp.sqrt(gamma)) / q.max()) / (2 + n), 1)
        b = 2 * a**2 - (1 - a**2) * n**2 / gamma
        h = 2 - (b + 2 * a**2) * q
        t = along - (dot(along, u) + total * gamma) * u / 2
        s = squares - n / gamma * along * u - total
        s -= a / gamma * ((2 + n) * t * u - n * dot(u, t) * q)
        s = s / h - b * dot(q / h, s) * (q / h) / (1 + b * dot(q, q / h))
        t -= a * ((2 + n) * s * u - dot(q, s) * u)

        turn, length = t / jnp.sqrt(n), jnp.sqrt(gamma)
        axis = self.axis + turn / jnp.maximum(jnp.linalg.norm(turn) / (_LARGEST_CHANGE * length), 1)
        axis /= jnp.maximum(jnp.linalg.norm(axis) * jnp.finfo(n.dtype).eps ** 0.3, 1)
        scales = self.scales * (1 + jnp.clip(s, -_LARGEST_CHANGE, _LARGEST_CHANGE))
        volume = jnp.mean(jnp.log(scales)) + jnp.log1p(dot(axis, axis)) / (2 * d)
        scales = jnp.clip(scales / jnp.exp(volume), 1 / _LARGEST_SCALE, _LARGEST_SCALE)
        return select(jnp.isfinite(volume), self.replace(scales=scales, axis=axis), self)
