"""Turning a study's names into problems and algorithms."""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxfly import problems
from jaxfly._algorithms import RECIPES
from jaxfly._core import checks
from jaxfly.parts import Algorithm
from jaxfly.problems import Problem
from jaxfly.problems._suites import ENTRIES, SUITES
from jaxfly.studies import _plugins
from jaxfly.studies._document import Place


class NamedAlgorithm(NamedTuple):
    label: str
    algorithm: Algorithm
    origin: dict[str, Any]


def problems_named(
    name: str, dims: list[int] | None, folder: Path
) -> Iterator[tuple[Problem, dict[str, Any]]]:
    """The problems that `name` stands for. One whose size is fixed keeps it, whatever `dims`."""
    if not _plugins.is_reference(name):
        known = checks.known_name("problem", name, [*ENTRIES, *SUITES])
        for id in problems.ids(known) if known in SUITES else [known]:
            sizes = dims if dims and ENTRIES[id].usual_dim else [None]
            yield from ((problems.get(id, dim), {}) for dim in sizes)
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
            origin = {"recipe": checks.known_name("algorithm", name, RECIPES)}
            recipe = RECIPES[origin["recipe"]]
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
