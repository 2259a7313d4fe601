"""Many runs at once: vectorised in tiles, tile after tile on each device, live runs first.

A tile is small enough to stay in a CPU's cache, and bounds the memory of a large request.
A tile of finished runs costs nothing, so gathering live runs together needs no new shape.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxfly._core.tree import PyTree, take
from jaxfly._execution import devices
from jaxfly._search.search import Search

_CPU_TILE_NUMBERS = 2**15
_BYTES_PER_NUMBER = 128
HEADROOM = 2  # over what XLA reports for the objective alone


def tile_width(search: Search, runs: int, objective_bytes: int = 0) -> int:
    """The width that splits `runs` evenly into the fewest tiles that fit."""
    numbers = search.algorithm.footprint(search.space.dim)
    widest = devices.memory_share() // (_BYTES_PER_NUMBER * numbers + HEADROOM * objective_bytes)
    if jax.default_backend() == "cpu":
        widest = 1 if search.algorithm.branches else min(widest, _CPU_TILE_NUMBERS // numbers)
    return math.ceil(runs / math.ceil(runs / max(1, widest)))


def over_tiles(function: Callable[[Any], Any], per_run: PyTree, width: int) -> PyTree:
    """`vmap(function)`, `width` runs at a time. The last tile is filled up with repeats."""
    runs = len(jax.tree.leaves(per_run)[0])
    tiles = math.ceil(runs / width)
    if runs == 1:
        return take(function(take(per_run, 0)), None)
    if width == 1:  # without `vmap`, a run skips all the work that it does not need itself
        return lax.map(function, per_run)
    if tiles == 1:
        return jax.vmap(function)(per_run)
    if runs % width:
        per_run = take(per_run, np.arange(tiles * width) % runs)
    tiled = jax.tree.map(lambda leaf: leaf.reshape(tiles, width, *leaf.shape[1:]), per_run)
    results = lax.map(jax.vmap(function), tiled)
    return jax.tree.map(lambda leaf: leaf.reshape(tiles * width, *leaf.shape[2:])[:runs], results)


def dealing_points(generation: int) -> tuple[int, int]:
    """The generations on either side of this one at which runs are dealt to lanes afresh.

    They are fixed, not timed, because a tile's width can change its rounding.
    """
    interval = max(256, 2 ** generation.bit_length() // 8)
    last = generation - generation % interval
    return last, last + interval


def deal(
    live: np.ndarray, device_count: int, width: int, may_narrow: bool
) -> tuple[np.ndarray, int]:
    """Which run each lane holds, device after device, and the tiles' width."""
    lanes = width * math.ceil(len(live) / device_count / width)
    while may_narrow and width > 1 and live.sum() <= device_count * math.ceil(width / 4):
        lanes = width = math.ceil(width / 4)
    live_first = np.argsort(~live, kind="stable")
    dealt = live_first[np.minimum(np.arange(lanes * device_count), len(live) - 1)]
    return dealt.reshape(lanes, device_count).T.ravel(), width
