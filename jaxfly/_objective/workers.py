"""Who calls a plain Python objective: this process, a pool of others, or the user's own `map`."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxfly._core import checks

_job: Any = None  # in a worker, the function that it was started with


class Workers(NamedTuple):
    mapper: Callable[..., Any] = map
    pool: Any = None

    def each(
        self, job: Callable[[Any], Any], tasks: Sequence[Any], note: Callable[[int, Any], None]
    ) -> None:
        """`note` each task's place and outcome. After a failure, those finished are still noted."""
        if self.mapper is map and self.pool is None:
            for place, task in enumerate(tasks):  # `map` would take a StopIteration for the end
                note(place, job(task))
        elif self.pool is None:
            for place, outcome in zip(range(len(tasks)), self.mapper(job, tasks), strict=True):
                note(place, outcome)
        else:
            waiting = {self.pool.submit(_work, task): place for place, task in enumerate(tasks)}
            try:
                for future in concurrent.futures.as_completed(list(waiting)):
                    note(waiting.pop(future), future.result())
            finally:
                for future, place in waiting.items():
                    if not future.cancel() and future.done() and not future.exception():
                        note(place, future.result())


@contextlib.contextmanager
def workers_for(job: Callable[[Any], Any], workers: Any) -> Iterator[Workers]:
    """A pool gets `job` once, with its data, and not with every point."""
    if callable(workers) or workers == 1:
        yield Workers(workers if callable(workers) else map)
        return
    import loky  # its processes take lambdas and a notebook's functions, and never fork JAX

    count = (
        loky.cpu_count() if workers == -1 else checks.count("workers, unless -1 or a map,", workers)
    )
    pool = loky.ProcessPoolExecutor(count, initializer=_begin, initargs=(job,))
    try:
        yield Workers(pool=pool)
    finally:
        pool.shutdown(kill_workers=True)


def _begin(job: Callable[[Any], Any]) -> None:
    global _job
    _job = job


def _work(task: Any) -> Any:
    return _job(task)
