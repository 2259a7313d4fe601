"""When a stage of the schedule for many variables ends, and what follows it.

probe -> descent -> (sweep -> descent) -> cloud -> descent -> ...
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import closeness
from jaxfly._algorithms.hybrid.kinds.drift import Drift
from jaxfly._algorithms.hybrid.kinds.sounded import Sounded
from jaxfly._algorithms.hybrid.large.memory import (
    CLOUD,
    DESCENT,
    PROBE,
    SWEEP,
    Agenda,
    Memory,
    own_rows,
)
from jaxfly._core import rank
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import select, when_on_cpu
from jaxfly.parts import Context, random

_SWEEP_NEEDS, _SWEEP_WAITS = 30, 10  # passes over the variables
_RESERVE, _MOST_RESERVED = 0.15, 100  # for a last descent: a share of what is left, and passes
_FIRST_WAIT = 20  # rounds until differences that said nothing are tried again


def first_agenda(best: Swarm) -> Agenda:
    zero = jnp.zeros((), best.x.dtype)
    return Agenda(zero, zero, best.score, zero, jnp.bool_(False))


def move_on_if_over(key: Array, memory: Memory, context: Context) -> Memory:
    scene, agenda, best = memory.scene(context), memory.agenda, memory.best.score
    has_gained = rank.brighter(
        best.replace(value=best.value + closeness(best.value)), agenda.gained_to
    )
    noted = agenda.replace(gained_at=scene.left, gained_to=best)
    memory = memory.replace(agenda=select(has_gained, noted, agenda))

    def changing(of: Memory) -> Any:
        return of.stage, of.agenda, of.searches

    stage, agenda, searches = when_on_cpu(
        _is_over(memory, context),
        lambda _: changing(_moved_on(key, memory, context)),
        changing(memory),
    )
    return memory.replace(stage=stage, agenda=agenda, searches=searches)


def _pass(memory: Memory) -> float:
    """The rounds that it takes to move each variable once."""
    n, d = memory.swarm.x.shape
    return max(d / own_rows(n, d), 1)


def _is_over(memory: Memory, context: Context) -> Array:
    scene, agenda, stage = memory.scene(context), memory.agenda, memory.stage
    left, searches = scene.left, memory.searches
    waits = jnp.maximum(_SWEEP_WAITS * _pass(memory), (agenda.began - left) / 3)
    return (
        (stage == PROBE)
        | ((stage == DESCENT) & searches["descent"].is_over(scene, context))
        | ((stage == SWEEP) & ((agenda.gained_at - left > waits) | (left < 0.4 * agenda.began)))
        | (
            (stage == CLOUD)
            & (searches["cloud"].is_over(scene, context) | (left < agenda.pause_at))
        )
    )


def _moved_on(key: Array, memory: Memory, context: Context) -> Memory:
    scene, agenda, ended = memory.scene(context), memory.agenda, memory.stage
    left, cloud, last = scene.left, memory.searches["cloud"], memory.searches["descent"]
    is_spent, (start_key, cloud_key) = cloud.is_over(scene, context), random.split(key)

    suits_sweep = memory.searches["probe"].suits_colony & (context.constraints.count == 0)
    suits_sweep = (suits_sweep & (left > _SWEEP_NEEDS * _pass(memory))) | (
        context.discrete is not None
    )
    sweeps = (ended == DESCENT) & suits_sweep & ~agenda.has_swept
    stage = jnp.where(ended == DESCENT, jnp.where(sweeps, SWEEP, CLOUD), DESCENT).astype(jnp.int32)
    x = jnp.where(ended == SWEEP, memory.best.x, cloud.centre)
    descent = Sounded.start(type(last.inner), x, memory.unit, context)

    # The first cloud sets out from the descents' point, unless it has been working beside them.
    is_first = (agenda.pause_at == 0) & (cloud.age < (context.horizon - left) / 2)
    anywhere = random.in_box(start_key, context.lower, context.upper, 1, context.discrete)[0]
    inner = anywhere + (context.lower + context.width / 2 - anywhere) / 4
    centre = jnp.where(is_spent, context.space.scatter(inner), memory.best.x)
    fresh = Drift.start(cloud_key, centre, memory.unit, memory.best.score)
    restarts = (stage == CLOUD) & (is_spent | is_first)

    reserve = jnp.minimum(_RESERVE * left, _MOST_RESERVED * _pass(memory))
    reserve = jnp.where(last.is_kinked | (reserve < 5 * _pass(memory)), -1, reserve)
    retry = left - jnp.maximum(context.horizon - left, _FIRST_WAIT)
    pause_at = jnp.where(last.is_mute, jnp.where(retry > 0, retry, -1), reserve)
    agenda = agenda.replace(
        began=left,
        gained_at=left,
        pause_at=jnp.where(stage == CLOUD, pause_at, agenda.pause_at),
        has_swept=(agenda.has_swept | sweeps) & ~((ended == CLOUD) & is_spent),
    )
    started = {
        "cloud": select(restarts, fresh, cloud),
        "descent": select(stage == DESCENT, descent, last),
    }
    return memory.replace(stage=stage, agenda=agenda, searches=memory.searches | started)
