"""The arguments that every entry point takes, and how a function is made that takes them."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax

from jaxfly._core import checks
from jaxfly._core.tree import PyTree
from jaxfly._execution import callers_mesh
from jaxfly._objective.objective import Function
from jaxfly._search.history import Record
from jaxfly._search.saving import SavedState
from jaxfly._search.state import State
from jaxfly.parts import Algorithm

P = ParamSpec("P")
Q = TypeVar("Q", bound="Request")
R = TypeVar("R")


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """As the user wrote them. `minimize` says what each means."""

    fun: Function
    bounds: Any = None
    _: dataclasses.KW_ONLY
    key: jax.Array | int = 0
    algorithm: str | Algorithm = "hybrid"
    args: Any = ()
    constraints: Any = None
    equalities: Any = None
    equality_tol: float = 1e-4
    penalty: float | None = None
    x0: PyTree = None
    scale: Any = None
    max_evals: int | None = None
    max_iter: int | None = None
    max_time: float | None = None
    target: float | None = None
    patience: int | None = None
    ftol: float = 0.0
    runs: int | range | None = None
    history: bool | int | Record = False
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    pause_at: int | None = None
    state: State | SavedState | None = None
    noisy: bool = False
    batched: bool = False
    has_aux: bool = False
    jit: bool = True
    feasible_only: bool = False
    workers: int | Callable[..., Any] = 1
    known: tuple[PyTree, Any] | None = None
    skip_errors: bool = False
    eval_timeout: float | None = None


def entry_point(
    name: str, request: Callable[P, Q], answer: Callable[[Q], R], refused: Mapping[str, str] = {}
) -> Callable[P, R]:
    """`answer`, with the arguments of `request` but for those `refused`, each with its reason."""
    whole = inspect.signature(request)
    kept = [each for each in whole.parameters.values() if each.name not in refused]
    returns = inspect.signature(answer).return_annotation
    signature = whole.replace(parameters=kept, return_annotation=returns)
    see_help = f"help(jaxfly.{name}) lists them all."

    def call(*args: P.args, **keywords: P.kwargs) -> R:
        try:
            for keyword in keywords.keys() - signature.parameters.keys():
                if keyword not in refused:
                    meant = checks.known_name("argument", keyword, signature.parameters, see_help)
                    raise ValueError(f"Unknown argument {keyword!r}. Did you mean {meant!r}?")
                if keywords[keyword] is not whole.parameters[keyword].default:
                    raise ValueError(f"{keyword} makes no sense here: {refused[keyword]}")
            whole.bind(*args, **keywords)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name}(): {error}") from None
        return callers_mesh.on_each_shard(lambda: answer(request(*args, **keywords)))

    call.__name__ = call.__qualname__ = name
    call.__module__, call.__doc__ = answer.__module__, answer.__doc__
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call
