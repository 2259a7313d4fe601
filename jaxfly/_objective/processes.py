"""Starting a worker: afresh, so that JAX's threads are not forked and no script runs twice."""

import multiprocessing
import os
import sys
import threading
import types
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

_starting = threading.Lock()


def start(serve: Callable[[Connection], None]) -> tuple[Any, Connection]:
    """A process that runs `serve` on its end of a pipe, and our end."""
    if sys.platform != "linux":
        from loky.backend import get_context

        return _started(get_context("loky"), serve)

    # Importing JAX takes each worker a second. A server does it once, and never starts a device.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jax"])
    with _starting:
        script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
        try:
            return _started(context, serve)
        finally:
            sys.modules["__main__"] = script


def stop(process: Any) -> None:
    """With any programs that it has started."""
    from loky.backend.utils import kill_process_tree

    if process.is_alive():
        kill_process_tree(process)


def _started(context: Any, serve: Callable[[Connection], None]) -> tuple[Any, Connection]:
    ours, theirs = context.Pipe()
    process = context.Process(target=_as_if_new, args=(serve, theirs, dict(os.environ)))
    process.start()
    theirs.close()
    return process, ours


def _as_if_new(serve: Callable[[Connection], None], pipe: Connection, environment: Any) -> None:
    """The server has the environment of its own start, and one seed for all its children."""
    os.environ.clear()
    os.environ.update(environment)
    np.random.seed()  # noqa: NPY002
    serve(pipe)
