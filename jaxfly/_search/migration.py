"""Bringing the named arrays of an older state up to today's format.

Format 2 added three fields to every state, and to `hybrid`'s memory its descents, its averaging and
its allowances. A migrated run finishes the stage that it was in. It has never seen its constraints
one by one, so it goes on with their total violation.

Format 3 added the count of failed points, which starts from 0, the variables' signature, and
whether `x0` is unbeaten. It gave each of `hybrid`'s searches its own part of the memory. An older
run keeps the frugal, narrow schedule, at any width and size.
"""

from typing import Any

import numpy as np

from jaxfly._algorithms.hybrid.narrow.memory import GRID, PROBE, WIDE

_IDLE_AT_ZERO = (
    *("starts", "averaged", "shown", "memory.errand.", "memory.average."),
    *(
        f"memory.searches.{part}"
        for part in ("descent", "scout.cloud.allowance", "colony.allowance")
    ),
)
_MOVED = {
    "memory.cloud.": "memory.searches.scout.cloud.",
    "memory.samples.": "memory.searches.scout.samples.",
    "memory.colony.": "memory.searches.colony.",
    "memory.members.": "memory.searches.colony.members.",
    "memory.errand.descent.": "memory.searches.descent.descent.",
}


def migrated(found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """`found`, with what later formats added, in the shapes and dtypes of `wanted`."""
    if "nfail" in found:
        return found
    if "memory.searches.grid.age" in wanted and "memory.next_global" in found:
        found = _with_searches_apart(found)
    found = found if "shown" in found else _from_format_1(found, wanted)
    return _zeros(wanted, ("nfail", "signature", "unbeaten")) | found


def moved(name: str) -> str:
    """Where an array of `hybrid` is kept now."""
    old = next((prefix for prefix in _MOVED if name.startswith(prefix)), None)
    return name if old is None else _MOVED[old] + name.removeprefix(old)


def _with_searches_apart(found: dict[str, Any]) -> dict[str, Any]:
    stage, age, x = (np.asarray(found[f"memory.{name}"]) for name in ("stage", "age", "swarm.x"))
    n, d = x.shape[-2:]
    added = {
        "probe.suits_colony": np.zeros(stage.shape, bool),
        "scout.patience": (np.where(stage == WIDE, 3, 1.2) * (10 + 30 * d / n)).astype(x.dtype),
        "colony.age": age,
        "grid.age": np.where(stage == GRID, np.maximum(age, 0), 0).astype(age.dtype),
        "grid.is_done": age < 0,
    }
    kept = {moved(name): array for name, array in found.items()}
    return kept | {f"memory.searches.{name}": array for name, array in added.items()}


def _zeros(wanted: dict[str, Any], prefixes: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: np.zeros(like.shape, like.dtype)
        for name, like in wanted.items()
        if name.startswith(prefixes)
    }


def _from_format_1(found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    added = _zeros(wanted, _IDLE_AT_ZERO)
    if "memory.reach" in wanted and "memory.next_global" in found:
        added["memory.reach"] = np.ones_like(found["best.x"])
        # The probe now looks for the first swarm among the colony's members.
        probing = np.asarray(found["memory.stage"] == PROBE)
        for part in ("x", "score.violation", "score.value"):
            swarm, members = (
                found[f"memory.swarm.{part}"],
                np.array(found[f"memory.searches.colony.members.{part}"]),
            )
            members[probing, : swarm.shape[probing.ndim]] = swarm[probing]
            added[f"memory.searches.colony.members.{part}"] = members
    return found | added
