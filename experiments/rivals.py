"""SLSQP, pycma and SciPy's differential evolution, each restarted until its budget is spent.

One counter stands between a solver and its problem. It counts a point once, whether the solver
asks for its objective, its constraints or both, and ends the solver with `Done`.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cma
import numpy as np
from scipy import optimize

Measure = Callable[[np.ndarray], np.ndarray]  # points to rows: the objective, then each g <= 0
_MARGIN = 1e-8  # solvers stop on either side of a constraint, and only one side counts


class Done(Exception):
    pass


class Counted:
    """`errors` lists each evaluation's feasible distance above the optimum."""

    def __init__(
        self, measure: Measure, bounds: Any, f_opt: float, budget: int, goal: float, seed: int
    ) -> None:
        self.measure, self.f_opt, self.budget, self.goal = measure, f_opt, budget, goal
        self.lower, self.upper = np.array(bounds, float).T
        self.seed, self.random = seed, np.random.default_rng(seed)
        self.errors: list[float] = []
        self.recent: dict[bytes, np.ndarray] = {}
        self.constrained = measure(self.anywhere()[None]).shape[1] > 1

    def anywhere(self, inset: float = 0.0) -> np.ndarray:
        shares = self.random.uniform(inset, 1 - inset, len(self.lower))
        return self.lower + shares * (self.upper - self.lower)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = np.array(points, float, order="C", ndmin=2)
        if len(self.recent) > 5000:
            self.recent.clear()
        if new := [x for x in points if x.tobytes() not in self.recent]:
            rows = self.measure(np.array(new))
            self.recent |= {x.tobytes(): row for x, row in zip(new, rows, strict=True)}
            counts = (rows[:, 1:] <= 0).all(axis=1) & ~np.isnan(rows[:, 0])
            errors = np.where(counts, rows[:, 0] - self.f_opt, np.inf)
            self.errors += errors[: self.budget - len(self.errors)].tolist()
            if len(self.errors) == self.budget or errors.min() <= self.goal:
                raise Done
        rows = np.array([self.recent[x.tobytes()] for x in points])
        return np.where(np.isnan(rows), 1e30, rows)


def slsqp(f: Counted) -> None:
    """Finite differences, from uniform starts."""
    limits = {"type": "ineq", "fun": lambda x: -f(x)[0, 1:] - _MARGIN}
    while True:
        optimize.minimize(
            lambda x: f(x)[0, 0],
            f.anywhere(0 if f.constrained else 0.1),
            method="SLSQP",
            bounds=optimize.Bounds(f.lower, f.upper),
            constraints=limits if f.constrained else (),
            options={"ftol": 1e-15, "maxiter": 300},
        )


def restarts(
    start: Callable[[], np.ndarray], sigma: float, random: Any, growth: int = 2, **options: Any
) -> Iterator[Any]:
    """pycma's strategies without end, each with `growth` times the last one's population."""
    while True:
        options |= {"verbose": -9, "seed": int(random.integers(1, 2**31))}
        yield (strategy := cma.CMAEvolutionStrategy(start(), sigma, dict(options)))
        options["popsize"] = growth * strategy.popsize


def batches(strategies: Iterator[Any], evaluate: Callable[[Any], list[float]]) -> Iterator[Any]:
    """The values of each batch, with no counter in between to slow it."""
    for strategy in strategies:
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, values := evaluate(points))
            yield values


def spend(budget: int, found: Iterator[list[float]]) -> None:
    while budget > 0:
        budget -= len(next(found))


def pycma(f: Counted, surrogate: bool = False) -> None:
    """IPOP: sigma a fifth of the box, and a population that doubles at each restart.

    With constraints it has pycma's bounds and augmented Lagrangian.
    """
    width, options = f.upper - f.lower, {}
    if f.constrained:
        options = {"bounds": [f.lower, f.upper], "CMA_stds": width / width[0]}
        options |= {"tolstagnation": 0}  # as pycma's own constrained interface sets it
    for strategy in restarts(lambda: f.anywhere(0.1), width[0] / 5, f.random, **options):
        model = cma.fitness_models.SurrogatePopulation(lambda x: f(x)[0, 0])
        lagrangian = cma.ConstrainedFitnessAL(
            lambda x: f(x)[0, 0], lambda x: f(x)[0, 1:], logging=0, archives=()
        )
        while not strategy.stop():
            points = strategy.ask()
            if surrogate:
                strategy.tell(points, model(points))
                strategy.inject([model.model.xopt])
            elif f.constrained:
                f(points)  # in one batch, for speed
                strategy.tell(points, [lagrangian(x) for x in points])
                lagrangian.update(strategy)
            else:
                strategy.tell(points, f(points)[:, 0].tolist())


def scipy_de(f: Counted) -> None:
    """SciPy's defaults, without polishing or an early stop. With constraints, in whole batches."""
    options: dict[str, Any] = {"func": lambda x: f(x)[0, 0]}
    if f.constrained:
        limits = optimize.NonlinearConstraint(
            lambda xs: f(xs.T)[:, 1:].T.reshape(-1, *xs.shape[1:]), -np.inf, 0
        )
        options = {"func": lambda xs: f(xs.T)[:, 0] if xs.size else [], "constraints": limits}
        options |= {"vectorized": True, "updating": "deferred"}
    bounds = optimize.Bounds(f.lower, f.upper)
    while True:
        optimize.differential_evolution(
            bounds=bounds, maxiter=f.budget // 30, tol=0, polish=False, rng=f.random, **options
        )


RIVALS: dict[str, Callable[[Counted], None]] = {
    "slsqp": slsqp,
    "pycma": pycma,
    "lq-cma": lambda f: pycma(f, surrogate=True),
    "scipy": scipy_de,
}


def errors_of(rival: str, f: Counted) -> np.ndarray:
    """The best error so far, after each evaluation."""
    with contextlib.suppress(Done), warnings.catch_warnings(action="ignore"):
        RIVALS[rival](f)
    return np.minimum.accumulate(f.errors)
