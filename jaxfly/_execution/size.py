"""Refusing at once a request that cannot fit in memory."""

import math

from jaxfly._core.tree import is_traced
from jaxfly._execution import devices
from jaxfly._search.history import Record
from jaxfly._search.search import Search

# Arrays alive at once, counting temporaries and the host's copies. Rough, and on the high side.
_STATE_COPIES, _WORKING_COPIES, _HISTORY_COPIES = 8, 6, 3


def history_rows(search: Search, record: Record) -> int:
    """At most how many rows the budget leads to."""
    generations = float(search.limits.horizon(search.algorithm))
    rows = generations / record.every
    if record.growth > 1:
        rows = min(rows, (1 + math.log1p(generations)) / math.log(record.growth))
    return 2 + math.ceil(rows)


def bytes_per_run(search: Search) -> int:
    numbers = search.algorithm.stored(search.space.dim) + 16
    return _STATE_COPIES * numbers * search.space.dtype.itemsize


def check_size(search: Search, runs: int, record: Record | None) -> None:
    algorithm, dim, size = search.algorithm, search.space.dim, search.space.dtype.itemsize
    n = algorithm.pop_size
    states = runs * bytes_per_run(search)
    working = _WORKING_COPIES * algorithm.footprint(dim) * size
    history = 0
    if record is not None and not is_traced(search.limits.horizon(algorithm)):
        row = 4 + (n * dim if record.swarm else 0)
        history = _HISTORY_COPIES * runs * history_rows(search, record) * row * size
    needed, limit = states + working + history, devices.memory_limit()
    if needed > limit:
        mend = "Lower runs or pop_size"
        if history > needed / 2:
            mend = "Thin the history, with history=100 for example"
        raise ValueError(
            f"runs={runs:,} with pop_size={n:,} and {dim:,} variables needs about "
            f"{needed / 2**30:,.1f} GiB of memory, and there are {limit / 2**30:,.1f} GiB. {mend}."
        )
