"""Keeping the number of compiled searches bounded.

Each one maps hundreds of memory regions, and Linux allows a process 65,530. A loop that passes
a new lambda each time would crash after about a hundred calls if all were kept.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

MOST_TRACES = 150  # a search takes about three

_programs: list[Any] = []
_traces = 0


def program(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit`, for a function whose compilations `make_room` may drop."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def counted(*args: Any, **keywords: Any) -> Any:
            global _traces
            _traces += 1
            return function(*args, **keywords)

        _programs.append(jax.jit(counted, **options))
        return _programs[-1]

    return compile_lazily


def make_room() -> None:
    global _traces
    if _traces > MOST_TRACES:
        _traces = 0
        for compiled in _programs:
            compiled.clear_cache()
