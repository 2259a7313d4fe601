"""Compiled programs: their options, and how long they are kept.

Each maps hundreds of memory regions, and Linux allows a process 65,530. So only the most recently
used are kept, where `jax.jit` would keep one for every objective and shape that it ever saw.
"""

import collections
import functools
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax

from jaxfly._execution import devices, disk_cache, fingerprint
from jaxfly._objective.tracing import Traced

MOST_KEPT = 64

# These also compile the user's objective. With 512-bit vectors, JAX 0.10.2 would get arctan wrong.

# For hundreds of tiny kernels, XLA's older emitters compile in two thirds of the time.
OLDER_EMITTERS = (("xla_cpu_use_fusion_emitters", False),)
# Calling a library for a small product costs more than the product.
_FOR_LIBRARY, _KIND = "xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL"
TINY_KERNELS = (*OLDER_EMITTERS, (_FOR_LIBRARY, ""))
# The products of a tile of swarms repay that call, but its sums over short rows do not.
SHORT_SUMS = ((_FOR_LIBRARY, f"{_KIND}_DOT,{_KIND}_CONVOLUTION"),)
# By default XLA deals even tiny kernels out to its threads, and waking one costs more.
KERNELS_IN_TURN = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)
# Where a call from Python costs more than its work does, unrolled loops only slow the compiler.
QUICK = (
    *TINY_KERNELS,
    *KERNELS_IN_TURN,
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
)

Options = tuple[tuple[str, Any], ...]
Function = Callable[..., Any]

_kept: collections.OrderedDict[Hashable, tuple[Any, list[Any]]] = collections.OrderedDict()


def jitted(
    function: Function,
    *args: Any,
    options: Options = (),
    owners: Iterable[object] = (),
    shardings: Any = None,
    **static: Any,
) -> Any:
    """`function` with `static` bound, compiled for arguments like `args` when it is first called.

    The program is dropped early when any of its `owners` is freed. `shardings` are those of the
    arguments and of the result.
    """
    key = _signature(function, args, options, shardings, static)
    return _remembered(key, lambda: _jit(function, options, shardings, static), owners)


def compiled(
    function: Function,
    *args: Any,
    options: Options = QUICK,
    shardings: Any = None,
    **static: Any,
) -> Any:
    """As `jitted`, for a function that holds none of the user's code, and so may come from disk.

    Without `shardings`, its arguments must be NumPy's.
    """
    if devices.is_inside_transformation(args):
        return jitted(function, *args, **static)  # only the outermost `jit` may have options
    if not fingerprint.is_plain_cpu():
        return jitted(function, *args, options=options, shardings=shardings, **static)
    on = devices.of(shardings)
    key = _signature(function, args, options, shardings, static), on, fingerprint.settings()

    def lower(suffix: str) -> jax.stages.Lowered:
        return _jit(function, options, shardings, static, suffix).lower(*args)

    def make() -> Any:
        entry = disk_cache.entry_for(key)
        return lower("").compile() if entry is None else entry.load(on) or entry.compile(lower)

    return _remembered(key, make)


def with_objective(function: Function, *args: Any, traced: Traced, **settings: Any) -> Any:
    """`compiled` for a built-in problem and `jitted` for any other, with its `program` bound."""
    settings = {"options": (), "program": traced.program, **settings}
    if traced.program.is_built_in:
        return compiled(function, *args, **settings)
    return jitted(function, *args, owners=traced.owners, **settings)


def call(function: Function, *args: Any, **static: Any) -> Any:
    """One call of `compiled`, on the default device."""
    args = args if devices.is_inside_transformation(args) else jax.device_get(args)
    return compiled(function, *args, **static)(*args)


def forget() -> None:
    """Drop the programs that this process holds, as if it were new."""
    _kept.clear()


def _signature(function: Function, args: Any, *settings: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    options, shardings, static = settings
    return function, structure, tuple(map(jax.typeof, leaves)), options, shardings, *static.items()


def _remembered(key: Hashable, make: Callable[[], Any], owners: Iterable[object] = ()) -> Any:
    entry = _kept.get(key)
    if entry is None:
        watchers = [weakref.ref(owner, lambda _: _kept.pop(key, None)) for owner in owners]
        entry = _kept.setdefault(key, (make(), watchers))
    try:
        _kept.move_to_end(key)
        while len(_kept) > MOST_KEPT:
            _kept.popitem(last=False)
    except KeyError:  # another thread has just dropped it
        pass
    return entry[0]


def _jit(
    function: Function, options: Options, shardings: Any, static: Any, suffix: str = ""
) -> Any:
    bound: Any = functools.partial(function, **static)
    bound.__name__ = static.get("step", function).__name__ + suffix
    placed = dict(zip(("in_shardings", "out_shardings"), shardings or (), strict=False))
    return jax.jit(bound, compiler_options=dict(filter(_is_known, options)), **placed)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this release of XLA accepts a compiler option."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except (ValueError, jax.errors.JaxRuntimeError):
        return False
    return True
