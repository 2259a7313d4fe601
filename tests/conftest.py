import contextlib
import os

import hypothesis
import jax
import pytest

from jaxfly._execution import programs

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each maps hundreds of memory regions, and a process may map only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations(monkeypatch):
    """`with compilations() as seen:` lists what XLA compiles within."""

    monkeypatch.setattr(programs, "MOST_TRACES", 10**9)

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch
