"""The devices that runs are spread over, in one process or in several."""

import collections
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfly._core.tree import PyTree, is_traced

T = TypeVar("T")
BY_RUN, EVERYWHERE = PartitionSpec("runs"), PartitionSpec()
_CGROUP = Path("/sys/fs/cgroup")


def use_all_cores() -> int:
    """Give JAX one CPU device per core, so that `runs` spread over them. Returns the count.

    Call it first thing, before JAX computes anything. It keeps to a container's quota, and does
    not affect a GPU.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quota = _container_limit("cpu.max") or [
        *_container_limit("cpu/cpu.cfs_quota_us"),
        *_container_limit("cpu/cpu.cfs_period_us"),
    ]
    if len(quota) == 2:
        cores = min(cores, math.ceil(quota[0] / quota[1]))
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError as error:
        raise RuntimeError(
            "use_all_cores() came too late: JAX has already started. "
            "Call it straight after importing jaxfly, before making any array."
        ) from error
    return cores


def is_accelerator() -> bool:
    """Whether a search would run on one."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(chosen, "platform", chosen) != "cpu"


def users_mesh(data: PyTree) -> Any:
    """The mesh that the user has set or spread the data over. Its devices are theirs to deal."""
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    return next(
        (sharding.mesh for sharding in map(spread_of, jax.tree.leaves(data)) if sharding), None
    )


def spread_of(array: Any) -> NamedSharding | None:
    """How a concrete array is split over devices, if it is."""
    sharding = None if is_traced(array) else getattr(array, "sharding", None)
    is_split = isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
    return sharding if is_split else None


def check_even() -> None:
    """JAX cannot gather from processes with unequal numbers of devices. All of them refuse."""
    counts = collections.Counter(device.process_index for device in jax.devices())
    if len(set(counts.values())) > 1:
        fewest = min(counts.values())
        mend = f"set JAX_NUM_CPU_DEVICES={fewest}"
        if jax.default_backend() != "cpu":
            mend = f"list {fewest} in CUDA_VISIBLE_DEVICES"
        raise ValueError(
            f"The processes have {', '.join(str(counts[index]) for index in sorted(counts))} "
            f"devices, and JAX needs equal numbers. On every machine, {mend}."
        )


def mesh_for(runs: int) -> Mesh:
    """All devices, but no more than there are runs unless other processes are taking part."""
    check_even()
    chosen = jax.config.values["jax_default_device"]
    if chosen is not None:
        devices = jax.devices(chosen) if isinstance(chosen, str) else [chosen]
    else:
        devices = jax.devices()
    return Mesh(np.array(devices if jax.process_count() > 1 else devices[:runs]), ("runs",))


def place(tree: T, mesh: Mesh, spec: PartitionSpec) -> T:
    """Put on the mesh a value that every process holds whole."""
    sharding = NamedSharding(mesh, spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)

    def place_array(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(lambda leaf: place_array(np.asarray(leaf)), tree)


def fetch(tree: T) -> T:
    """Bring a value back whole, as NumPy arrays, to every process."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(jax.block_until_ready(tree), tiled=True)


def agreed(number: int) -> int:
    """The first process's value of `number`."""
    if jax.process_count() == 1:
        return number
    return int(multihost_utils.broadcast_one_to_all(np.int32(number)))


def from_first_process(action: Callable[[], bytes | None]) -> bytes:
    """Run `action` in the first process alone. All receive what it returns, or its failure."""
    if jax.process_count() == 1:
        return action() or b""
    check_even()
    data, failure = b"", None
    if jax.process_index() == 0:
        try:
            data = action() or b""
        except (OSError, ValueError) as error:
            data, failure = str(error).encode(), error
    failed, size = multihost_utils.broadcast_one_to_all(
        np.array([failure is not None, len(data)], np.int32)
    )
    if size:
        padded = np.frombuffer(data.ljust(size), np.uint8)
        data = multihost_utils.broadcast_one_to_all(padded).astype(np.uint8).tobytes()
    if failed:
        raise failure or ValueError(f"The first process stopped: {data.decode()}")
    return data


def memory_limit() -> int:
    """Bytes that one device can hold."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return int(statistics.get("bytes_limit") or _host_memory())


def memory_share() -> int:
    """Bytes for each device when all are at work. A CPU's devices share one memory."""
    return memory_limit() // (jax.local_device_count() if jax.default_backend() == "cpu" else 1)


@functools.cache
def _host_memory() -> int:
    allowed = _container_limit("memory.max") or _container_limit("memory/memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *allowed])


def _container_limit(name: str) -> list[int]:
    """The numbers in a file of cgroup version 2 or 1. No limit is written as `max` or -1."""
    try:
        words = (_CGROUP / name).read_text().split()
    except OSError:
        return []
    return list(map(int, words)) if all(map(str.isdigit, words)) else []
