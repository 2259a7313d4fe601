"""Who calls a plain Python objective: this process, a pool of others, or the user's own `map`."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxfly._core import checks
from jaxfly._objective import randomness
from jaxfly._objective.failures import Failure
from jaxfly._objective.pool import Pool
from jaxfly._objective.reach import reachable
from jaxfly._objective.settings import Settings

Job = Callable[[Any], Any]
Note = Callable[[int, Any], None]
_WATCHED_CALLS, _MOST_DRAWS = 10, 10_000


class _Reply(NamedTuple):
    place: int  # since a map may return in any order
    outcome: Any
    draws: list[bytes]


@dataclasses.dataclass
class _Sent:
    """A job as another thread or process gets it."""

    job: Job
    settings: Settings
    calls: int = 0

    def __call__(self, numbered: tuple[int, Any]) -> _Reply:
        place, task = numbered
        with self.settings.applied():
            if not self.settings.is_abroad or self.calls >= _WATCHED_CALLS:
                return _Reply(place, self.job(task), [])
            self.calls += 1
            return _Reply(place, *randomness.watching(reachable(self.job), lambda: self.job(task)))


class Workers:
    """This process alone."""

    deadline = math.inf  # by `time.perf_counter`. Only a pool can break off an evaluation.

    def __init__(self, job: Job) -> None:
        self.job = job

    def each(self, tasks: Sequence[Any], note: Note) -> None:
        """`note` each task's place and outcome. If that raises, those finished are still noted."""
        for place, task in enumerate(tasks):
            note(place, self.job(task))


class _Elsewhere(Workers):
    def __init__(self, job: Job, settings: Settings) -> None:
        super().__init__(_Sent(job, settings))
        self.draws: set[bytes] | None = set()  # where generators stood when they were drawn from

    def _opened(self, reply: _Reply | Failure) -> Any:
        if isinstance(reply, Failure):
            return reply
        if self.draws is not None and not self.draws.isdisjoint(reply.draws):
            self.draws = None
            checks.warn(
                "Each worker has a copy of the objective's random generator, so they draw the "
                f"same numbers. {randomness.USE_KEYS}, or make a new generator inside fun."
            )
        if self.draws is not None and len(self.draws) < _MOST_DRAWS:
            self.draws.update(reply.draws)
        return reply.outcome


class _Mapped(_Elsewhere):
    def __init__(self, job: Job, settings: Settings, mapper: Callable[..., Any]) -> None:
        super().__init__(job, settings)
        self.mapper = mapper

    def each(self, tasks: Sequence[Any], note: Note) -> None:
        missing, failures = set(range(len(tasks))), []
        for reply in self.mapper(self.job, list(enumerate(tasks))):
            if not isinstance(reply, _Reply) or reply.place not in missing:
                raise TypeError(
                    "workers(job, tasks) must give what job returns for each task, once and in any "
                    f"order, as map does; got {reply!r}. If it gives futures, wait for them."
                )
            missing.remove(reply.place)
            if isinstance(outcome := self._opened(reply), Failure):
                failures.append((reply.place, outcome))
            else:
                note(reply.place, outcome)
        for failure in sorted(failures, key=lambda failure: failure[0]):
            note(*failure)
        if missing:
            raise ValueError(f"workers gave nothing for {len(missing)} of {len(tasks)} tasks.")


class _Pooled(_Elsewhere):
    def __init__(self, job: Job, settings: Settings, size: int, timeout: float | None) -> None:
        super().__init__(job, settings)
        self.pool = Pool(size, self.job, settings, timeout)

    def each(self, tasks: Sequence[Any], note: Note) -> None:
        try:
            for place, reply in self.pool.outcomes(list(enumerate(tasks)), self.deadline):
                note(place, self._opened(reply))
        finally:
            for place, reply in self.pool.finished():
                if not isinstance(outcome := self._opened(reply), Failure):
                    note(place, outcome)


def worker_count(workers: Any) -> int | None:
    """`None` for a map, whose size is not known."""
    if callable(workers):
        return None
    if workers == -1:
        import loky

        return loky.cpu_count()
    return checks.count("workers, unless -1 or a map,", workers)


@contextlib.contextmanager
def workers_for(
    job: Job, workers: Any, settings: Settings, timeout: float | None
) -> Iterator[Workers]:
    size = worker_count(workers)
    if size is None:
        yield _Mapped(job, settings, workers)
    elif workers == 1 and timeout is None:
        yield Workers(job)
    else:
        pooled = _Pooled(job, settings, size, timeout)
        with contextlib.closing(pooled.pool):
            yield pooled
