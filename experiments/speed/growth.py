"""How time and memory grow, and what a first call costs."""

import functools
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxfly
from experiments import common
from experiments.speed.timing import RUNS, Rows, box, seconds, sphere

USUAL = {"runs": RUNS, "n": 25, "d": 8, "generations": 1000}


def _job(runs: int | None, n: int | None, d: int, generations: int, name: str = "ad_ifa") -> Any:
    algorithm = getattr(jaxfly, name)(n)
    return jaxfly.minimize(sphere, box(d), algorithm=algorithm, max_iter=generations, runs=runs)


def _first_call(cache: str | None, sizes: dict[str, Any]) -> dict[str, float]:
    common.set_up_jax()
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **_: compiling.append(
            duration * event.endswith("backend_compile_duration")
        )
    )
    began = time.perf_counter()
    jax.block_until_ready(_job(**sizes))
    return {
        "first_call_seconds": time.perf_counter() - began,
        "xla_seconds": sum(compiling),
        "peak_mib": _peak_kib() / 1024,
    }


def _peak_kib() -> int:
    # Not getrusage, whose peak a child inherits from its parent on Linux.
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return int(status.read_text().partition("VmHWM:")[2].split()[0])


def in_new_process(sizes: dict[str, Any], cache: str | None = None) -> dict[str, float]:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_first_call, cache, sizes).result()


def tenfold() -> Rows:
    variants = {"usual": USUAL} | {
        f"10 x {name}": USUAL | {name: 10 * USUAL[name]} for name in USUAL
    }
    times = seconds(*(functools.partial(_job, **sizes) for sizes in variants.values()), rounds=3)
    for (name, sizes), spent in zip(variants.items(), times, strict=True):
        yield {"job": name, "seconds": spent, "peak_mib": in_new_process(sizes)["peak_mib"]}


def wide_batches() -> Rows:
    """One run of 60 generations. Memory is the compiled program's, as XLA reports it."""

    def compiled(name: str, n: int) -> Any:
        return jax.jit(lambda: _job(None, n, 8, 60, name).x).lower().compile()

    for name in ("de", "pso", "fa", "hybrid"):
        narrow, wide = compiled(name, 10_000), compiled(name, 100_000)
        mib = [p.memory_analysis().temp_size_in_bytes / 2**20 for p in (narrow, wide)]
        times = seconds(narrow, wide, rounds=3)
        yield {
            "algorithm": name,
            "seconds": times[0],
            "wide_seconds": times[1],
            "mib": mib[0],
            "wide_mib": mib[1],
        }


def per_round() -> Rows:
    """One run with 10 variables, inside `jit`, for as many rounds as it needs to be timed."""
    for width, rounds in ((1024, 300), (10_000, 40), (100_000, 40)):
        jobs = (
            jax.jit(functools.partial(_job, None, width, 10, rounds, name))
            for name in ("hybrid", "cma_es")
        )
        ours, theirs = (1e3 * spent / rounds for spent in seconds(*jobs, rounds=3))
        yield {"width": width, "hybrid_ms": ours, "cma_es_ms": theirs}


def cold_starts() -> Rows:
    for name, n in (("de", 50), ("sfa", 25), ("ad_ifa", 25), ("hybrid", None)):
        sizes = {"runs": None, "n": n, "d": 8, "generations": 200, "name": name}
        tries = sorted(
            (in_new_process(sizes) for _ in range(3)), key=lambda row: row["first_call_seconds"]
        )
        with tempfile.TemporaryDirectory() as cache:
            in_new_process(sizes, cache)
            cached = in_new_process(sizes, cache)["first_call_seconds"]
        yield {"algorithm": name.replace("_", "-"), **tries[1], "with_cache_seconds": cached}


def stragglers() -> Rows:
    """A cell of Table 2 in which a few runs are stuck for good, with and without packing."""
    problem = jaxfly.problems.get("wu2020/six_hump_camel")
    options = {"algorithm": jaxfly.fa(15), "max_iter": 100_000, "runs": RUNS}
    packed = functools.partial(problem.solve, target=problem.f_opt + 1e-4, **options)
    times = seconds(packed, functools.partial(problem.solve, **options), rounds=2)
    stuck = int(np.sum(packed().status != jaxfly.Status.TARGET))
    yield {"stuck": stuck, "seconds": times[0], "seconds_if_all_ran_on": times[1]}
