"""How a compiled loop calls Python without the function becoming part of its program."""

import contextlib
import ctypes
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.sharding import Sharding, make_single_device_sharding
from jaxlib import xla_client

Function = Callable[..., Sequence[Any]]

_idle: list[Sharding] = []
_environment = threading.Lock()
_tickets = itertools.count()
_waiting: dict[int, Function] = {}
_this_thread = threading.local()


def call(ticket: Array, arrays: Sequence[Array], returns: Sequence[Any]) -> tuple[Array, ...]:
    """The function that has `ticket`. Under `vmap` it gets all lanes at once."""
    return buffer_callback(_serve, tuple(returns), vmap_method="broadcast_all")(ticket, *arrays)


@contextlib.contextmanager
def ticket_for(function: Function) -> Iterator[np.int32]:
    """It is called on one of XLA's threads, with NumPy's views of arrays that it may not keep."""
    ticket = next(_tickets) % 2**31
    _waiting[ticket] = function
    try:
        yield np.int32(ticket)
    except Exception as error:
        if "KeyboardInterrupt" in str(error):  # XLA passes on only the words
            raise KeyboardInterrupt from None
        raise
    finally:
        del _waiting[ticket]


def side_device() -> Sharding:
    """A new CPU device with threads of its own. A loop's may all be waiting in its calls."""
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return make_single_device_sharding(client.devices()[0])


@contextlib.contextmanager
def idle_device() -> Iterator[Sharding]:
    """For a small loop that waits for the user's code, which may use JAX or start a search.

    It has one thread, because waking another costs more than a step does.
    """
    try:
        device = _idle.pop()
    except IndexError:
        with _one_thread():
            device = side_device()
    try:
        yield device
    finally:
        _idle.append(device)


def in_this_thread(loop: Callable[[np.int32], None], function: Function, stop: Any) -> None:
    """Run `loop` elsewhere, and here the calls that it makes with its ticket.

    It must end when it is answered with `stop`, as it is if `function` fails.
    """
    asked: queue.SimpleQueue[Any] = queue.SimpleQueue()
    answers: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def forward(*arrays: np.ndarray) -> Sequence[Any]:
        asked.put([array.copy() for array in arrays])
        return answers.get()

    with ticket_for(forward) as ticket, ThreadPoolExecutor(1) as elsewhere:
        try:
            outcome = elsewhere.submit(loop, ticket)
            outcome.add_done_callback(lambda _: asked.put(None))
            while (arrays := asked.get()) is not None:
                answers.put(function(*arrays))
        finally:
            answers.put(stop)
    outcome.result()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """XLA sizes a new device's pool by this variable, and has no argument for it."""
    with _environment:
        before, os.environ["PJRT_NPROC"] = os.environ.get("PJRT_NPROC"), "1"
        try:
            yield
        finally:
            del os.environ["PJRT_NPROC"]
            os.environ.update({} if before is None else {"PJRT_NPROC": before})


def _serve(_: Any, answers: tuple[Any, ...], ticket: Any, *arrays: Any) -> None:
    if not vars(_this_thread):
        # Or Python makes and frees a state for XLA's thread at each call, at thrice the cost.
        _this_thread.state = ctypes.pythonapi.PyGILState_Ensure()
    found = _waiting[np.asarray(ticket).item(0)](*map(np.asarray, arrays))
    for answer, array in zip(answers, found, strict=True):
        np.asarray(answer)[...] = array
