"""The coordinates that `hybrid` searches: none for fixed variables, and one unit for like ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfly._algorithms.hybrid.algorithm import is_large
from jaxfly._algorithms.hybrid.width import takes_turns
from jaxfly._core.pinned import pinned
from jaxfly._core.space import Space
from jaxfly.parts import Algorithm


def suited(algorithm: Algorithm, space: Space) -> Space:
    if not algorithm.ignores_fixed:
        return space
    return pinned(space.with_even_units(is_large(space.free_dim)))


def of_state(space: Space, saved: Mapping[str, Any]) -> Space:
    """A run that began without these changes goes on without them."""
    if np.shape(saved.get("best.x", 0))[-1:] == (space.entire.dim,):
        space = space.entire
    return space.with_even_units(False) if takes_turns(saved) else space
