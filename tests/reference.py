"""Wu et al.'s algorithms as a deliberately plain loop over pairs, sharing no code with jaxfly."""

import math

import numpy as np


def levy(rng, size):
    return 0.6965745 * rng.normal(size=size) / np.abs(rng.normal(size=size)) ** (1 / 1.5)


def generation(x, values, move, beta=lambda r_squared: 1.0):
    """`move(i, place)` gives the pull's factor and the noise for firefly i's place-th attractor."""
    moved = x.copy()
    for i in range(len(x)):
        for place, j in enumerate(np.argsort(values, kind="stable")):
            if values[j] < values[i]:
                factor, noise = move(i, place)
                pull = x[j] - moved[i]
                moved[i] += beta(pull @ pull) * factor * pull + noise
    return moved


def switch(best, previous):
    ratio = 1.0
    if best != previous and best != 0 and previous != 0:
        ratio = best / previous
        if math.floor(math.log10(abs(best))) == math.floor(math.log10(abs(previous))):
            theta = 10.0 ** (math.floor(math.log10(abs(best - previous))) + 1)
            ratio = (best % theta) / (previous % theta) if previous % theta else 1.0
    return max(0.5, 1 / (1 + math.exp(-ratio)))


def run(name, fun, reach, n, d, generations, rng):
    """The best value of one run."""
    x = rng.uniform(-reach, reach, (n, d))
    values = np.array([fun(point) for point in x])
    chance = 0.5 if name in ("ls-lf-fa", "ad-ifa") else 0.0
    for t in range(1, generations + 1):
        alpha = 0.2 * (1e-4 / 0.9) ** (t / generations)

        def move(i, place, alpha=alpha, chance=chance):
            if rng.random() < chance:
                turn = rng.uniform(-1, 1)
                return math.exp(turn) * math.cos(2 * math.pi * turn), 0.0
            return 1.0, alpha * (rng.random(d) - 0.5 if name == "fa" else levy(rng, d))

        previous = values.min()
        x = np.clip(generation(x, values, move), -reach, reach)
        values = np.array([fun(point) for point in x])
        if name == "ad-ifa":
            chance = switch(values.min(), previous)
    return values.min()
