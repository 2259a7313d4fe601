"""JAX 0.10 leaves programs that call back out of its disk cache, though its XLA can store them.

Here the callbacks go round the cache. Later releases do that themselves, and never come here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax


def is_in_use() -> bool:
    return jax.__version_info__ < (0, 11) and bool(jax.config.values["jax_compilation_cache_dir"])


def compiled(jitted: Any, *arguments: Any) -> Callable[..., Any]:
    """`jitted` must always get arguments like these, on one device."""
    if not is_in_use():
        return jitted.lower(*arguments).compile()
    kept = _kept()(jitted)
    if not kept:
        lowered = jitted.lower(*arguments)
        given = lowered._lowering.compile_args
        client = _Attaching(given["backend"], list(given["host_callbacks"]))
        lowered._lowering.compile_args = given | {"backend": client, "host_callbacks": []}
        kept.append(lowered.compile())
    return kept[0]


@functools.cache
def _kept() -> Callable[[Any], list[Any]]:
    """It follows JAX's settings and `clear_caches`, as `jit` does."""
    from jax._src.util import weakref_lru_cache

    return weakref_lru_cache(lambda jitted: [])


class _Attaching:
    """A client that gives its callbacks to whatever it compiles or loads."""

    def __init__(self, client: Any, callbacks: list[Any]) -> None:
        self.client, self.callbacks = client, callbacks

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.client, name)
        if name in ("compile_and_load", "deserialize_executable"):
            return functools.partial(found, host_callbacks=self.callbacks)
        return found
