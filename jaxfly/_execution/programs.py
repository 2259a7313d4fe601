"""Compiled programs: their options, and how long they are kept.

Each maps hundreds of memory regions, and Linux allows a process 65,530. So only the most recently
used are kept, where `jax.jit` would keep one for every objective and shape that it ever saw.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax

MOST_KEPT = 64

WIDE_VECTORS = (("xla_cpu_prefer_vector_width", 512),)  # ignored without AVX-512
# For hundreds of tiny kernels, XLA's older emitters compile in two thirds of the time, and calling
# a library for a small product costs more than the product.
TINY_KERNELS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
)
# By default XLA deals even tiny kernels out to its threads, and waking one costs more than a step.
IN_TURN = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)
# Where waiting for Python costs more than a step does, unrolled loops only slow the compiler.
QUICK = (
    *TINY_KERNELS,
    *IN_TURN,
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
)

Options = tuple[tuple[str, Any], ...]

_kept: dict[Hashable, tuple[Any, list[weakref.ref[Any]]]] = {}


def jitted(
    function: Callable[..., Any],
    *args: Any,
    options: Options = (),
    owners: Iterable[object] = (),
    device: Any = None,
    **static: Hashable,
) -> Any:
    """`function` with `static` bound, compiled for arguments like `args`.

    The program is dropped early when any of its `owners` is freed.
    """
    leaves, structure = jax.tree.flatten(args)
    key = (function, structure, tuple(map(jax.typeof, leaves)), options, device, *static.items())
    entry = _kept.pop(key, None)
    if entry is None:
        bound = functools.update_wrapper(
            functools.partial(function, **static), function, ("__name__",)
        )
        placed = {} if device is None else {"in_shardings": device, "out_shardings": device}
        entry = jax.jit(bound, compiler_options=dict(filter(_is_known, options)), **placed), []
        entry[1].extend(weakref.ref(owner, lambda _: _kept.pop(key, None)) for owner in owners)
    _kept[key] = entry
    for oldest in list(_kept)[:-MOST_KEPT]:
        _kept.pop(oldest, None)
    return entry[0]


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between its releases."""
    try:
        with jax.core.eval_context():
            jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except (ValueError, jax.errors.JaxRuntimeError):
        return False
    return True
