"""A call of the user's function that gave no value, in a form that can leave a worker."""

import dataclasses
import pickle
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle


class WorkerDied(RuntimeError):
    pass


class Abandoned(TimeoutError):
    """The evaluation outlasted a limit that the user has set."""


@dataclasses.dataclass(frozen=True)
class Failure:
    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle remakes an exception by calling its class, which many classes do not survive."""
        error = self.error
        told = "".join(traceback.format_exception(error)).rstrip()
        ways: list[tuple[Callable[..., BaseException], Any]] = [
            (_itself, (error,)),
            (_without_init, (type(error), error.args, vars(error))),
            (_without_init, (type(error), (str(error),), {})),
        ]
        faithful = (data for way in ways if (data := _pickled_if_faithful(way, error)))
        words = (RuntimeError, (f"{type(error).__name__}: {error}",))
        return _arrived, (next(faithful, None) or pickle.dumps(words), told)


def _pickled_if_faithful(way: tuple[Any, Any], error: BaseException) -> bytes | None:
    try:
        data = cloudpickle.dumps(way)
        return data if str(_remade(data)) == str(error) else None
    except Exception:
        return None


def _remade(data: bytes) -> BaseException:
    make, arguments = pickle.loads(data)
    return make(*arguments)


def _arrived(data: bytes, told: str) -> Failure:
    error = _remade(data)
    error.add_note(f"In the worker:\n{told}")
    return Failure(error)


def _itself(error: BaseException) -> BaseException:
    return error


def _without_init(kind: Any, args: tuple[Any, ...], fields: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(fields)
    return error
