"""AD-IFA on the sphere as loops over pairs, compiled by Numba for one core."""

import math

import numba
import numpy as np


@numba.njit
def _switch(best: float, previous: float) -> float:
    ratio = 1.0
    if best != previous and best > 0:
        ratio = best / previous
        if math.floor(math.log10(best)) == math.floor(math.log10(previous)):
            theta = 10.0 ** (math.floor(math.log10(previous - best)) + 1)
            ratio = (best % theta) / (previous % theta) if previous % theta else 1.0
    return 1 / (1 + math.exp(-ratio))


@numba.njit
def ad_ifa(rng: np.random.Generator, x: np.ndarray, reach: float, generations: int) -> float:
    """Move the swarm `x` in its own dtype, and return the best value."""
    n, d = x.shape
    values, chance = (x * x).sum(axis=1), 0.5
    for t in range(1, generations + 1):
        alpha = 0.2 * (1e-4 / 0.9) ** (t / generations)
        order = np.argsort(values)
        before, values = x[order], values[order]
        x = before.copy()
        for i in range(n):
            for j in range(i):
                if not values[j] < values[i]:
                    break
                if rng.random() < chance:
                    turn = 2 * rng.random() - 1
                    factor = math.exp(turn) * math.cos(2 * math.pi * turn)
                    for k in range(d):
                        x[i, k] += factor * (before[j, k] - x[i, k])
                else:
                    for k in range(d):
                        u, v = rng.standard_normal(), rng.standard_normal()
                        x[i, k] = before[j, k] + alpha * 0.6965745 * u / abs(v) ** (1 / 1.5)
            for k in range(d):
                x[i, k] = min(max(x[i, k], -reach), reach)
        previous, values = values[0], (x * x).sum(axis=1)
        chance = _switch(values.min(), previous)
    return values.min()
