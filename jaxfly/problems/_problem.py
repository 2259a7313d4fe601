"""A problem as a value."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

from jaxfly._api.find import find_maxima, find_minima
from jaxfly._api.minimize import maximize, minimize
from jaxfly._api.optima import Optima
from jaxfly._api.result import Result
from jaxfly._core import checks
from jaxfly._core.flatten import make_space
from jaxfly._core.space import Space
from jaxfly.problems._niching import Peaks

_OPTIONS = (
    *("constraints", "equalities", "x0", "scale", "noisy"),
    *("has_aux", "jit", "feasible_only", "workers", "skip_errors", "eval_timeout"),
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An objective with its bounds, and what is known about it. Fields are as in `minimize`.

    Attributes:
        sense: `"min"` or `"max"`.
        f_opt: The best feasible value, in that sense and without noise, if it is known.
        id: Its name in tables.
        paper_id: What its paper calls it, such as `"f5"`.
        peaks: For a niching problem, the `number` of its global optima, the `radius` within which
            two points count as one, and its `budget`.
    """

    fun: Callable[..., Any]
    bounds: Any
    _: dataclasses.KW_ONLY
    constraints: Any = None
    equalities: Any = None
    x0: Any = None
    scale: Any = None
    sense: Literal["min", "max"] = "min"
    f_opt: float | None = None
    noisy: bool = False
    has_aux: bool = False
    jit: bool = True
    feasible_only: bool = False
    workers: Any = 1
    skip_errors: bool = False
    eval_timeout: float | None = None
    id: str = "problem"
    paper_id: str = ""
    peaks: Peaks | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sense", checks.known_name("sense", self.sense, ("min", "max")))

    @property
    def dim(self) -> int:
        return space_of(self).unscaled.dim

    def solve(self, **options: Any) -> Result:
        """`minimize` or `maximize` this problem, with any of their options."""
        optimize = minimize if self.sense == "min" else maximize
        return optimize(self.fun, self.bounds, **options_of(self) | options)

    def find_optima(self, **options: Any) -> Optima:
        """`find_minima` or `find_maxima` of this problem, with any of their options."""
        find = find_minima if self.sense == "min" else find_maxima
        own = options_of(self)
        if self.peaks and not options.keys() & {"max_evals", "max_iter"}:
            own["max_evals"] = self.peaks.budget
        return find(self.fun, self.bounds, **own | options)

    def __repr__(self) -> str:
        space = space_of(self).unscaled
        facts = [f"{self.sense}imise over {space.dim} variable{'s' * (space.dim != 1)}"]
        if space.discrete is not None:
            facts.append(f"{space.discrete.sum()} discrete")
        if self.constraints or self.equalities:
            facts.append("constrained")
        if self.noisy:
            facts.append("noisy")
        if self.f_opt is not None:
            facts.append(f"optimum {self.f_opt:.10g}")
        return f"<Problem {self.id}: {', '.join(facts)}>"


def space_of(problem: Problem) -> Space:
    return make_space(problem.bounds, problem.x0, problem.scale)


def options_of(problem: Problem) -> dict[str, Any]:
    return {name: getattr(problem, name) for name in _OPTIONS}


def sign_of(problem: Problem) -> int:
    return 1 if problem.sense == "min" else -1
