"""The schedule for many variables, at any width. All that it does costs time linear in them.

The search whose turn it is has the first rows. If batches are filled, the cloud has all the rest.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid import averaging
from jaxfly._algorithms.hybrid.kinds import with_limits
from jaxfly._algorithms.hybrid.kinds.descent import Frugal, Lane
from jaxfly._algorithms.hybrid.kinds.drift import Drift
from jaxfly._algorithms.hybrid.kinds.probe import Probe
from jaxfly._algorithms.hybrid.kinds.sounded import Sounded
from jaxfly._algorithms.hybrid.kinds.sweep import Sweep
from jaxfly._algorithms.hybrid.large import plan
from jaxfly._algorithms.hybrid.large.memory import CLOUD, PROBE, TURNS, Memory, own_rows
from jaxfly._algorithms.sqp import descent
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.scaled import evened
from jaxfly._core.tree import select, take
from jaxfly.parts import Context, Proposal

_BENT_UNIT = 0.75  # steps of this deviation come out one `scale` long


def start(key: Array, swarm: Swarm, context: Context, fills: bool) -> Memory:
    (index, _), best = descent.origin(swarm, context), swarm.brightest
    # The best of a few random points is no better than another, and their mean usually is.
    x = jnp.where(context.starts > 0, swarm.x[index], swarm.x.mean(axis=0))
    unit = _unit(x, context)
    searches: dict[str, Any] = {"cloud": Drift.start(key, x, unit, best.score)}
    if not context.noisy:  # differences and single comparisons say nothing then
        searches["probe"], searches["sweep"] = Probe.start(), Sweep.start(unit)
        searches["descent"] = Sounded.start(Lane if fills else Frugal, x, unit, context)
    return Memory(
        swarm=swarm,
        best=best,
        unit=unit,
        stage=jnp.int32(CLOUD if context.noisy else PROBE),
        agenda=plan.first_agenda(best),
        searches=searches,
        average=averaging.blank(best),
        filling=jnp.zeros(0, bool) if fills else None,
    )


def propose(key: Array, memory: Memory, context: Context) -> Proposal:
    """Its note has each search's own, and which rows are not the cloud's."""
    (n, d), scene, searches = memory.swarm.x.shape, memory.scene(context), memory.searches
    rows, notes = own_rows(n, d), {}
    own = Proposal(scene.latest.x[:rows], jnp.zeros(rows, bool))
    own_scene = memory.scene(context, rows)
    for name in _taking_turns(memory):
        own = searches[name].propose_if(memory.stage == TURNS[name], own, key, own_scene, context)
        notes[name] = own.note
    taken = jnp.pad(own.live, (0, n - rows))
    batch = Proposal(jnp.concatenate([own.x, scene.latest.x[rows:]]), taken)
    has_cloud = (memory.stage == CLOUD) | (~taken.all() & (memory.filling is not None))
    drawn = searches["cloud"].propose_if(has_cloud, batch, key, scene, context)
    notes |= {"cloud": drawn.note, "taken": taken}
    return Proposal(select(taken, batch.x, drawn.x), drawn.live, notes)


def update(
    key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
) -> Memory:
    rows, searches, notes = own_rows(*proposal.x.shape), dict(memory.searches), proposal.note
    taken, scene = notes["taken"], memory.scene(context)
    x, live, seen, values = take(
        (proposal.x, proposal.live & taken, score, context.constraints.values), slice(rows)
    )
    own = with_limits(context, values)
    for name in _taking_turns(memory):
        told, is_turn = Proposal(x, live, notes[name]), memory.stage == TURNS[name]
        searches[name] = searches[name].learn_if(
            is_turn, told, seen, memory.scene(context, rows), own
        )
    drawn = Proposal(proposal.x, proposal.live & ~taken, notes["cloud"])
    cloud = searches["cloud"].learn_if(drawn.live[-3:].all(), drawn, score, scene, context)
    average = memory.average
    if context.noisy:
        average, growth = averaging.follow(average, cloud.centre, score, 1 / 4)
        cloud = cloud.replace(size=cloud.size * growth)
    leader = Swarm(proposal.x, score).brightest
    learnt = memory.replace(
        swarm=proposal.into(memory.swarm, score),
        best=select(rank.brighter(leader.score, memory.best.score), leader, memory.best),
        searches=searches | {"cloud": cloud},
        average=average,
    )
    return learnt if context.noisy else plan.move_on_if_over(key, learnt, context)


def is_finished(memory: Memory) -> bool:
    return False


def info(memory: Memory) -> dict[str, Array]:
    return {"stage": memory.stage}


def _unit(x: Array, context: Context) -> Array:
    """A first step in each variable: a share of the box, or less at the scale of `x0`."""
    usual = descent.FIRST_STEP * context.width
    own = jnp.where((x == 0) | (context.starts == 0), usual, jnp.minimum(2 * evened(x), usual))
    at_scale = jnp.minimum(_BENT_UNIT, context.width / 4)
    return jnp.where(context.space.is_bent & (context.starts > 0), at_scale, own)


def _taking_turns(memory: Memory) -> list[str]:
    return [name for name in TURNS if name in memory.searches]
