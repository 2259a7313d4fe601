"""How many points a round of `hybrid` holds, if the user has not said."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfly._algorithms.cma_es.cloud import usual_population
from jaxfly._algorithms.hybrid.algorithm import FILLED, FRUGAL, WIDE, Hybrid, is_large
from jaxfly.parts import Algorithm

FEWEST = 4
_FILLS_ACCELERATOR, _WARP = 1024, 32
_MOST_NUMBERS = 2**24  # in a batch


def is_open(algorithm: Algorithm) -> bool:
    """Whether it is `hybrid()`, before it has met a problem."""
    return isinstance(algorithm, Hybrid) and not algorithm.pop_size


def for_workers(algorithm: Algorithm, dim: int, workers: int | None) -> Algorithm:
    """A point for each, or a few for each of two or three. `None` is a map of unknown size."""
    if not is_open(algorithm) or workers == 1:
        return algorithm
    return Hybrid(workers * math.ceil(FEWEST / workers) if workers else usual_population(dim))


def for_accelerator(algorithm: Algorithm, dim: int, evaluations: float) -> Algorithm:
    """As wide as leaves the rounds that converging takes."""
    affordable = min(evaluations / (30 + 5 * min(dim, 100)), _MOST_NUMBERS / dim)
    width = int(min(affordable, _FILLS_ACCELERATOR)) // _WARP * _WARP
    return Hybrid(width) if is_open(algorithm) and width > usual_population(dim) else algorithm


def recorded(algorithm: Algorithm, dim: int, width: int) -> Algorithm:
    """At the width that a study has noted."""
    return Hybrid(width) if is_open(algorithm) and width != usual_population(dim) else algorithm


def of_state(algorithm: Algorithm, saved: Mapping[str, Any]) -> Algorithm:
    """With the schedule that a state was stored with, and unless the user gave one its width."""
    if not isinstance(algorithm, Hybrid) or "memory.best.x" not in saved:
        return algorithm
    own = np.shape(saved["memory.swarm.x"])[-2]
    width = own if algorithm.schedule == FRUGAL else algorithm.pop_size
    if "memory.unit" in saved:
        return Hybrid(width, FILLED if "memory.filling" in saved else FRUGAL)
    schedule = FILLED if "memory.searches.sweep.effort" in saved else FRUGAL
    return Hybrid(width, schedule if "memory.stage" in saved else WIDE, takes_turns(saved))


def takes_turns(saved: Mapping[str, Any]) -> bool:
    """Whether it has many variables and yet the narrow schedule, as before format 3."""
    return "memory.next_global" in saved and is_large(np.shape(saved["best.x"])[-1])
