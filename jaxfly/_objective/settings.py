"""The user's JAX settings, for a thread or a process that has its own."""

import contextlib
import dataclasses
import enum
import os
from collections.abc import Iterator
from typing import Any

import jax

_PORTABLE = (type(None), bool, int, float, str, enum.Enum)


@dataclasses.dataclass(frozen=True)
class Settings:
    values: dict[str, Any]
    process: int

    @classmethod
    def now(cls) -> "Settings":
        values = jax.config.values.items()
        return cls({name: v for name, v in values if isinstance(v, _PORTABLE)}, os.getpid())

    @property
    def x64(self) -> bool:
        return self.values["jax_enable_x64"]

    @property
    def is_abroad(self) -> bool:
        return os.getpid() != self.process

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        here = jax.config.values
        with contextlib.ExitStack() as stack:
            for name, value in self.values.items():
                if here.get(name, value) == value:
                    continue
                if callable(manager := getattr(jax, name.removeprefix("jax_"), None)):
                    stack.enter_context(manager(value))
                elif self.is_abroad:
                    with contextlib.suppress(RuntimeError):  # its devices have started already
                        jax.config.update(name, value)
            yield
