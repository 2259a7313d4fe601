"""Bringing the named arrays of an older state up to today's format.

Format 2 added three fields to every state, and to `hybrid`'s memory its descents, its averaging and
its allowances. A migrated run finishes the stage that it was in. It has never seen its constraints
one by one, so it goes on with their total violation.

Format 3 added the count of failed points, which starts from 0, and the variables' signature.
"""

from typing import Any

import numpy as np

from jaxfly._algorithms.hybrid.memory import PROBE

_IDLE_AT_ZERO = (
    *("starts", "averaged", "shown"),
    *("memory.errand.", "memory.average.", "memory.cloud.allowance", "memory.colony.allowance"),
)


def migrated(found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """`found`, with what later formats added, in the shapes and dtypes of `wanted`."""
    found = found if "shown" in found else _from_format_1(found, wanted)
    return found if "nfail" in found else _zeros(wanted, ("nfail", "signature")) | found


def _zeros(wanted: dict[str, Any], prefixes: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: np.zeros(like.shape, like.dtype)
        for name, like in wanted.items()
        if name.startswith(prefixes)
    }


def _from_format_1(found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    added = _zeros(wanted, _IDLE_AT_ZERO)
    if "memory.reach" in wanted and "memory.members.x" in found:
        added["memory.reach"] = np.ones_like(found["best.x"])
        # The probe now looks for the first swarm among the colony's members.
        probing = np.asarray(found["memory.stage"] == PROBE)
        for part in ("x", "score.violation", "score.value"):
            swarm, members = (
                found[f"memory.swarm.{part}"],
                np.array(found[f"memory.members.{part}"]),
            )
            members[probing, : swarm.shape[probing.ndim]] = swarm[probing]
            added[f"memory.members.{part}"] = members
    return found | added
