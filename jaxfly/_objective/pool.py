"""Processes that each hold one task at a time, so that one that hangs or dies costs only that.

An executor cannot do this: it cannot stop a task, and one death breaks all of its futures.
"""

import collections
import contextlib
import math
import pickle
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing import connection
from typing import Any

import cloudpickle

from jaxfly._objective import processes
from jaxfly._objective.failures import Abandoned, Failure, WorkerDied
from jaxfly._objective.settings import Settings

_LOOK_EVERY = 0.1  # seconds
_LEAST_GRACE = 1.0  # seconds that a task may take after the deadline


class _Worker:
    def __init__(self) -> None:
        self.process, self.pipe = processes.start(_serve)
        self.has_job = self.is_ready = False
        self.place: int | None = None  # of the task that it holds
        self.since = 0.0

    def send(self, message: Any) -> None:
        with contextlib.suppress(OSError):  # it is dead, which `receive` will tell
            self.pipe.send_bytes(cloudpickle.dumps(message))

    def receive(self) -> Any:
        try:
            if self.pipe.poll():
                return pickle.loads(self.pipe.recv_bytes())
        except (EOFError, OSError):
            self.process.join(1)
        return Failure(WorkerDied(f"The worker died, with exit code {self.process.exitcode}."))

    def stop(self) -> None:
        processes.stop(self.process)
        self.pipe.close()


class Pool:
    """Each worker gets `job` once, with its data, and not with every task."""

    def __init__(
        self, size: int, job: Callable[[Any], Any], settings: Settings, timeout: float | None
    ) -> None:
        try:
            self.opening = settings, cloudpickle.dumps(job)
        except Exception as error:
            raise TypeError(
                f"workers and eval_timeout send fun and args to other processes, but: {error}. "
                "Make such an object inside fun, or pass the map of a ThreadPoolExecutor."
            ) from error
        self.size, self.timeout, self.longest = size, timeout or math.inf, 0.0
        self.workers: list[_Worker] = []

    def outcomes(self, tasks: Sequence[Any], deadline: float) -> Iterator[tuple[int, Any]]:
        """Each task's place, and what `job` returned or a `Failure`, as they come."""
        waiting = collections.deque(range(len(tasks)))
        while waiting or any(worker.place is not None for worker in self.workers):
            while len(self.workers) < self.size:
                self.workers.append(_Worker())
            for worker in self.workers:
                if waiting and worker.is_ready and worker.place is None:
                    worker.place, worker.since = waiting.popleft(), time.perf_counter()
                    worker.send(tasks[worker.place])
            spoken = connection.wait([worker.pipe for worker in self.workers], _LOOK_EVERY)
            for worker in list(self.workers):
                if worker.pipe in spoken or not worker.process.is_alive():
                    yield from self._hear(worker)
                elif worker.place is not None and (overrun := self._overrun(worker, deadline)):
                    self._dismiss(worker)
                    yield worker.place, Failure(Abandoned(overrun))

    def finished(self) -> Iterator[tuple[int, Any]]:
        """The outcomes that need no waiting for. The other tasks are given up."""
        for worker in list(self.workers):
            if worker.place is not None and worker.pipe.poll():
                yield from self._hear(worker)
            elif worker.place is not None:
                self._dismiss(worker)

    def close(self) -> None:
        for worker in list(self.workers):
            self._dismiss(worker)

    def _hear(self, worker: _Worker) -> Iterator[tuple[int, Any]]:
        message, place, worker.place = worker.receive(), worker.place, None
        if isinstance(message, Failure):
            self._dismiss(worker)
            if not worker.is_ready:
                message.error.add_note("This happened while a worker was starting.")
                raise message.error
        elif not worker.has_job:
            worker.send(self.opening)
            worker.has_job = True
        elif not worker.is_ready:
            worker.is_ready = True
        else:
            self.longest = max(self.longest, time.perf_counter() - worker.since)
        if place is not None:
            yield place, message

    def _overrun(self, worker: _Worker, deadline: float) -> str | None:
        now = time.perf_counter()
        if worker.pipe.poll():
            return None
        if now - worker.since > self.timeout:
            return f"The evaluation was abandoned after eval_timeout={self.timeout:g} seconds."
        if now > deadline and now - worker.since > max(2 * self.longest, _LEAST_GRACE):
            return "The evaluation was abandoned, since max_time had passed."
        return None

    def _dismiss(self, worker: _Worker) -> None:
        self.workers.remove(worker)
        worker.stop()


def _serve(pipe: connection.Connection) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the search to answer
    with contextlib.suppress(EOFError, BrokenPipeError):
        pipe.send(None)
        settings, pickled = pickle.loads(pipe.recv_bytes())
        try:
            with settings.applied():
                job, reply = pickle.loads(pickled), None
                while True:
                    pipe.send_bytes(cloudpickle.dumps(reply))
                    reply = job(pickle.loads(pipe.recv_bytes()))
        except SystemExit as exit:
            pipe.send(Failure(WorkerDied(f"The worker was told to exit, with code {exit.code}.")))
        except Exception as error:
            pipe.send(Failure(error))
