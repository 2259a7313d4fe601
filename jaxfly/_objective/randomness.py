"""Random generators that do not give the fresh numbers that a function expects of them."""

import hashlib
import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from jax.extend import core

from jaxfly._core import checks

T = TypeVar("T")
USE_KEYS = "Pass noisy=True and draw from the key that fun is then given"
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def watching(objects: Iterable[Any], action: Callable[[], T]) -> tuple[T, list[bytes]]:
    """Also a digest of where each generator stood, if `action` drew from it."""
    own = [held for held in objects if issubclass(type(held), _GENERATORS)]
    generators = [np.random, random, *(g for g in own if not isinstance(g, random.SystemRandom))]
    before = list(map(_position, generators))
    outcome = action()
    return outcome, list(
        {at for at, g in zip(before, generators, strict=True) if at != _position(g)}
    )


def _position(generator: Any) -> bytes:
    if isinstance(generator, np.random.Generator):
        state = generator.bit_generator.state
    elif hasattr(generator, "get_state"):
        state = generator.get_state(legacy=False)
    else:
        state = generator.getstate()
    return hashlib.sha256(pickle.dumps(state)).digest()


def traced_with_warning(trace: Callable[[bool], Any], objects: Iterable[Any]) -> Any:
    """A second trace shows draws from generators that are out of sight, and clocks."""
    first, drawn = watching(objects, lambda: trace(True))
    if drawn or _differ(first[0], trace(False)[0]):
        checks.warn(
            "The objective draws random numbers outside JAX, or otherwise changes from call to "
            "call. It is traced and not called for each point, so one draw is frozen for the whole "
            f"search. {USE_KEYS}, or pass jit=False."
        )
    return first


def _differ(first: Any, second: Any) -> bool:
    if first is second:
        return False
    ours, theirs = list(_contents(first)), list(_contents(second))
    return len(ours) != len(theirs) or any(
        _differ(a, b) if hasattr(a, "eqns") and hasattr(b, "eqns") else not _same_numbers(a, b)
        for a, b in zip(ours, theirs, strict=True)
    )


def _contents(jaxpr: Any) -> Iterator[Any]:
    """Its numbers from outside JAX, and the jaxprs inside it."""
    yield from (const for const in getattr(jaxpr, "consts", ()) if isinstance(const, np.ndarray))
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        yield from core.jaxprs_in_params(equation.params)


def _same_numbers(a: Any, b: Any) -> bool:
    return a is b or np.asarray(a).tobytes() == np.asarray(b).tobytes()
