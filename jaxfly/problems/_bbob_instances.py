"""COCO's instances of the BBOB functions: each one's optimum, rotations and peaks.

They follow from the function's and the instance's numbers through COCO's own generator, which is
Park and Miller's with a Bays-Durham shuffle.
"""

import functools
from typing import Any

import numpy as np

from jaxfly._core.tree import Node

MOST_PEAKS = 101
SCHWEFEL_OPTIMUM = 4.2096874637
_MODULUS = 2**31 - 1


class Instance(Node):
    """The same fields for all 24 functions, so that one program can serve them all."""

    x_opt: Any
    f_opt: Any
    r: Any
    q: Any
    peaks: Any  # rotated by `q`
    steepness: Any


def _uniform(count: int, seed: int) -> np.ndarray:
    state, warm_up, draws = max(seed, 1), [], []
    for _ in range(40):
        state = 16807 * state % _MODULUS
        warm_up.append(state)
    table = warm_up[:7:-1]
    draw = table[0]
    for _ in range(count):
        state, slot = 16807 * state % _MODULUS, draw // 67108865
        draw, table[slot] = table[slot], state
        draws.append(draw)
    return np.array(draws) / _MODULUS


def _normal(count: int, seed: int) -> np.ndarray:
    radius, angle = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _rotation(dim: int, seed: int) -> np.ndarray:
    """Gram and Schmidt's orthonormal columns, which are QR's up to their signs."""
    q, r = np.linalg.qr(_normal(dim * dim, seed).reshape(dim, dim).T)
    return q * np.sign(np.diag(r))


def _x_opt(function: int, dim: int, seed: int) -> np.ndarray:
    shares = _uniform(dim, seed + 1_000_000 * (function == 12))
    x = 8 * np.floor(1e4 * shares) / 1e4 - 4
    x[x == 0] = -1e-5
    match function:
        case 4:
            x[::2] = np.abs(x[::2])
        case 5:
            x = 5 * np.sign(x)
        case 8:
            x *= 0.75
        case 20:
            x = np.where(shares < 0.5, -0.5, 0.5) * SCHWEFEL_OPTIMUM
        case 24:
            x = 1.25 * np.sign(_normal(dim, seed))
    return x


def _peaks(function: int, dim: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Gallagher's peaks, the highest first, and how steep each is along each axis."""
    peaks, steepness = np.zeros((2, MOST_PEAKS, dim))
    if function in (21, 22):
        count, reach, first = (101, 5.0, 0.5) if function == 21 else (21, 4.9, 1.0)
        peaks[:count] = reach * (2 * _uniform(count * dim, seed).reshape(count, dim) - 1)
        peaks[0] *= 0.8
        conditions = 1000 ** np.append(first, _uniform(count - 1, seed).argsort() / (count - 2))
        for peak, condition in enumerate(conditions):
            order = _uniform(dim, seed + 1000 * peak).argsort()
            steepness[peak] = condition ** (order / (dim - 1) - 0.5)
    return peaks, steepness


@functools.lru_cache(maxsize=512)
def instance_of(function: int, dim: int, instance: int) -> Instance:
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * instance
    ratio = _normal(1, seed)[0] / _normal(1, seed + 1)[0]
    f_opt = np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000)
    r, q = _rotation(dim, seed + 1_000_000), _rotation(dim, seed)
    peaks, steepness = _peaks(function, dim, seed)
    return Instance(_x_opt(function, dim, seed), f_opt, r, q, peaks @ q.T, steepness)
