"""Turning a study's names into problems and algorithms."""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxfly import problems
from jaxfly._algorithms import RECIPES
from jaxfly._api.find import niches
from jaxfly._core import checks
from jaxfly._objective.objective import EachRun
from jaxfly.parts import Algorithm
from jaxfly.problems import Problem, _benchmarks
from jaxfly.problems._suites import ENTRIES, IDS, SUITES
from jaxfly.studies import _plugins
from jaxfly.studies._document import Place


def _find_optima(within: float = 1e-4) -> Algorithm:
    return niches(within)


_RECIPES = RECIPES | {"find-optima": _find_optima}


class NamedAlgorithm(NamedTuple):
    label: str
    algorithm: Algorithm
    origin: dict[str, Any]


def _built_in(
    id: str, dim: int | None, instances: list[int] | None
) -> tuple[Problem, dict[str, Any]]:
    if id in _benchmarks.IDS:
        chosen = instances or _benchmarks.USUAL_INSTANCES
        problem = _benchmarks.for_study(id, dim or _benchmarks.USUAL_DIM, chosen)
        return problem, {"instances": chosen} if id.startswith("bbob") else {}
    problem = problems.get(id, dim)
    if not instances or not isinstance(problem.fun, Partial):
        return problem, {}
    each: Any = (problems.get(id, dim, instance=instance).fun for instance in instances)
    rows = (EachRun(np.stack(data)) for data in zip(*(fun.args for fun in each), strict=True))
    return dataclasses.replace(problem, fun=Partial(problem.fun.func, *rows)), {
        "instances": instances
    }


def problems_named(
    name: str, dims: list[int] | None, instances: list[int] | None, folder: Path
) -> Iterator[tuple[Problem, dict[str, Any]]]:
    """The problems that `name` stands for. One whose size is fixed keeps it, whatever `dims`."""
    if not _plugins.is_reference(name):
        known = checks.known_name("problem", name, [*IDS, *SUITES])
        ids = problems.ids(known) if known in SUITES else [known]
        for id in ids:
            sizes: list[Any] = (
                dims if dims and (id not in ENTRIES or ENTRIES[id].usual_dim) else [None]
            )
            if dims and id not in ENTRIES and id != ids[0]:  # a suite may lack some at some sizes
                sizes = [dim for dim in dims if _benchmarks.has_dimension(id, dim)]
            yield from (_built_in(id, dim, instances) for dim in sizes)
        return

    found, digest = _plugins.resolve(name, folder)
    takes_dim = callable(found) and "dim" in inspect.signature(found).parameters
    if takes_dim:
        made = [found(dim=dim) for dim in dims] if dims else [found()]
    else:
        made = [found() if callable(found) and not inspect.signature(found).parameters else found]
    for problem in made:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"{name!r} must be a jaxfly.problems.Problem(fun, bounds), or a function of dim "
                f"that returns one; got {problem!r}."
            )
        shown = name if problem.id == Problem.id else problem.id
        yield dataclasses.replace(problem, id=shown), {"problem_source": digest}


def algorithm_named(entry: Any, pop_size: int | None, folder: Path, place: Place) -> NamedAlgorithm:
    """From a name, or from a table with a `name`, perhaps a `label`, and the recipe's settings."""
    table = {"name": entry} if isinstance(entry, str) else entry
    given = (
        {key.casefold(): value for key, value in table.items()} if isinstance(table, dict) else {}
    )
    with place.blame("algorithms"):
        if not isinstance(name := given.pop("name", None), str):
            raise ValueError(f'an algorithm is a name or a table with name = "...", got {entry!r}.')

    with place.blame("algorithms", name):
        if _plugins.is_reference(name):
            recipe, digest = _plugins.resolve(name, folder)
            origin = {"recipe": name.rpartition(":")[2].strip(), "recipe_source": digest}
        else:
            origin = {"recipe": checks.known_name("algorithm", name, _RECIPES)}
            recipe = _RECIPES[origin["recipe"]]
        label = given.pop("label", origin["recipe"])
        if not isinstance(label, str) or not label.strip():
            raise ValueError(f"label must be some text in quotes, got {label!r}.")

    accepted = inspect.signature(recipe).parameters if callable(recipe) else {}
    settings = {"pop_size": pop_size} if pop_size and "pop_size" in accepted else {}
    for key, value in given.items():
        with place.blame("algorithms", name, key):
            settings[checks.known_name(f"setting of {origin['recipe']}", key, accepted)] = value
    with place.blame("algorithms", name):
        algorithm = recipe(**settings) if callable(recipe) else recipe
        if not isinstance(algorithm, Algorithm):
            raise TypeError(
                f"{name!r} must be an algorithm, or a function that returns one; got {algorithm!r}."
            )
    return NamedAlgorithm(label, algorithm, origin | {"settings": settings})
