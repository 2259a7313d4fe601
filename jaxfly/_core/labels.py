"""The user's own objects for each `Choice`, which compiled code knows only by a number."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfly._core.tree import PyTree, is_traced
from jaxfly._core.variables import Choice


def options_of(choice: Choice) -> Any:
    """As a sequence in a fixed order, if they are a collection at all."""
    values = choice.values
    if isinstance(values, set | frozenset):
        return sorted(values, key=repr)
    is_whole = isinstance(values, str | bytes | np.ndarray | jax.Array)
    return list(values) if isinstance(values, Iterable | Mapping) and not is_whole else values


def categories_of(choice: Choice) -> list[Any] | None:
    """Its options, unless they are all numbers that can be put in order."""
    options = options_of(choice)
    if isinstance(options, np.ndarray) and options.ndim and options.dtype.kind in "OSU":
        options = options.tolist()
    if not isinstance(options, list) or is_traced(options):
        return None
    plain = [
        option.item() if getattr(option, "shape", None) == () else option for option in options
    ]
    in_order = all(isinstance(option, numbers.Real) and not math.isinf(option) for option in plain)
    return None if in_order else options


class _Table(NamedTuple):
    name: str
    codes: np.ndarray  # what stands for each option in a decoded point, ascending
    options: np.ndarray

    @property
    def is_category(self) -> bool:
        return self.options.dtype == object

    def options_at(self, codes: Any) -> Any:
        # The nearest, since a number may have been rounded to float32.
        between = self.codes[:-1] / 2 + self.codes[1:] / 2
        return self.options[np.searchsorted(between, np.asarray(codes, float))]

    def codes_of(self, given: Any) -> Any:
        """For one option, or for a sequence of them."""
        for code, option in enumerate(self.options):
            if option is given or _equal(option, given):
                return code
        if isinstance(given, list | np.ndarray):
            return np.array([self.codes_of(one) for one in given])
        raise ValueError(f"x0{self.name} is {given!r}; choose from {self.options.tolist()}.")


def _equal(a: Any, b: Any) -> bool:
    try:
        return np.shape(a) == np.shape(b) and bool(np.all(a == b))
    except ValueError:  # a ragged sequence has no shape
        return bool(a == b)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A table for each leaf of a point that is a `Choice`, by the leaf's place."""

    structure: Any
    tables: dict[int, _Table]

    @classmethod
    def of(cls, variables: list[tuple[str, Any]], structure: Any) -> "Labels":
        tables = {}
        for place, (name, variable) in enumerate(variables):
            if not isinstance(variable, Choice) or is_traced(options_of(variable)):
                continue
            if (categories := categories_of(variable)) is None:
                values = np.unique(options_of(variable))
                tables[place] = _Table(name, values.astype(float), values)
            else:
                options = np.fromiter(categories, object)
                tables[place] = _Table(name, np.arange(len(options), dtype=float), options)
        return cls(structure, tables)

    @property
    def categories(self) -> list[str]:
        return [table.name for table in self.tables.values() if table.is_category]

    def put_on(self, points: PyTree) -> PyTree:
        """Decoded points, with any leading axes, as the user wrote them. Not inside `jit`."""
        if not self.tables or is_traced(points):
            return points
        return self.structure.unflatten(self.on_leaves(jax.tree.leaves(points)))

    def on_leaves(self, leaves: list[Any]) -> list[Any]:
        return [
            self.tables[place].options_at(leaf) if place in self.tables else leaf
            for place, leaf in enumerate(leaves)
        ]

    def take_off(self, points: PyTree) -> PyTree:
        """The user's points, with each category as its number."""
        if points is None or not self.categories:
            return points
        try:
            leaves = self.structure.flatten_up_to(points)
        except ValueError:
            return points  # the space will say what is wrong with them
        for place, table in self.tables.items():
            if table.is_category:
                leaves[place] = table.codes_of(leaves[place])
        return self.structure.unflatten(leaves)
