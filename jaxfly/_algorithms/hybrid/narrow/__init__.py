"""The narrow schedule: one search at a time has the batch, which spares evaluations."""

import functools
import math
from operator import methodcaller
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import Samples, around, usual_population
from jaxfly._algorithms.hybrid import averaging
from jaxfly._algorithms.hybrid.kinds import Kind, cloud, grid, spread
from jaxfly._algorithms.hybrid.kinds.colony import Colony
from jaxfly._algorithms.hybrid.kinds.descent import Abreast, Frugal
from jaxfly._algorithms.hybrid.kinds.probe import Probe
from jaxfly._algorithms.hybrid.kinds.sweep import Sweep
from jaxfly._algorithms.hybrid.narrow import errands, plan
from jaxfly._algorithms.hybrid.narrow.memory import (
    AVERAGE,
    DESCENT,
    GRID,
    PROBE,
    TURNS,
    WIDE,
    Memory,
)
from jaxfly._algorithms.sqp import descent
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, take, when
from jaxfly.parts import Context, Proposal

_MOST_NUMBERS_HELD = 2**18


def capacities(n: int, dim: int, fills: bool = False) -> tuple[int, int]:
    """How many points the cloud and the colony can hold: whole batches, within memory."""
    affordable = _MOST_NUMBERS_HELD // (n * dim)
    in_scout = max(1, round(usual_population(dim) / n)) if fills else 1
    in_colony = math.ceil(min(max(10 * dim, 60), 400) / n)
    in_cloud = max(1, min(cloud.MOST_BATCHES * in_scout, affordable))
    return n * in_cloud, n * max(2, min(in_colony, affordable))


def start(swarm: Swarm, context: Context, fills: bool) -> Memory:
    """If it `fills`, descents speculate, and a sweep takes the rows that they leave."""
    (n, d), best, zero = swarm.x.shape, swarm.brightest, jnp.int32(0)
    held, members = (
        jax.tree.map(lambda leaf, rows=rows: jnp.concatenate([leaf] * (rows // n)), swarm)
        for rows in capacities(n, d, fills)
    )
    _, unit = descent.origin(swarm, context)
    reach = cloud.first_reach(unit, context)
    shaped = around(best.x, 0, cloud.upright(reach), n, best.score)
    room = Samples(held.x, held.score, jnp.zeros(len(held.x), jnp.int32), zero)
    searches: dict[str, Any] = {
        "probe": Probe.start(),
        "scout": cloud.Scout.start(shaped, jnp.zeros_like(shaped.size), room),
        "colony": Colony.start(members, n, context.horizon),
        "grid": grid.Grid.start(),
    }
    stage, errand = jnp.int32(PROBE), None
    if d <= cloud.MOST_VARIABLES_WITH_MATRIX:
        errand, opening = errands.first(swarm, context), descent.opening(swarm, context)
        searches["descent"] = Abreast(opening) if fills else Frugal(opening)
        stage = jnp.where(opening.is_over, stage, DESCENT)
    if fills:
        searches["sweep"] = Sweep.start(unit)
    return Memory(
        swarm=swarm,
        best=best,
        best_spread=jnp.ones((), best.x.dtype),
        stage=jnp.where(grid.fits(n, context), GRID, stage),
        age=zero,
        next_global=jnp.int32(WIDE),
        reach=reach,
        searches=searches,
        errand=errand,
        average=averaging.blank(best),
    )


def propose(key: Array, memory: Memory, context: Context) -> Proposal:
    """Its note has each search's own."""
    n, scene = len(memory.swarm.x), memory.scene(context)

    def offer(search: Kind, _: Proposal) -> Proposal:
        return search.propose(key, n, scene, context)

    batch, notes = Proposal.whole(memory.swarm.x), {}
    for name, search in _taking_turns(memory, context):
        blank = batch.replace(note=search.blank_note(batch.x))
        batch = when(memory.is_turn_of(name), functools.partial(offer, search), blank)
        notes[name] = batch.note
    if "sweep" not in memory.searches:
        return batch.replace(note=notes)

    # Upside down, since a descent leaves its last rows.
    swept = memory.searches["sweep"].replace(effort=1).propose(key, n, scene, context)
    is_spare = ~batch.live & swept.live[::-1] & (memory.stage != GRID)
    notes["sweep"] = is_spare, swept.note
    return Proposal(select(is_spare, swept.x[::-1], batch.x), batch.live | is_spare, notes)


def update(
    key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
) -> Memory:
    scene, searches, stage = memory.scene(context), dict(memory.searches), memory.stage
    batch, live = Swarm(proposal.x, score), proposal.live
    if "sweep" in searches:
        is_spare, note = proposal.note["sweep"]
        x, own, seen = take((proposal.x, live & is_spare, score), slice(None, None, -1))
        searches["sweep"] = searches["sweep"].learn(Proposal(x, own, note), seen, scene, context)
        live &= ~is_spare
    for name, search in _taking_turns(memory, context):
        is_turn = memory.is_turn_of(name)
        told = Proposal(proposal.x, live & is_turn, proposal.note[name])
        searches[name] = when(is_turn, methodcaller("learn", told, score, scene, context), search)

    leader, errand, average = batch.brightest, memory.errand, memory.average
    leads = rank.brighter(leader.score, memory.best.score)
    best_spread = jnp.where(leads, spread(batch, context), memory.best_spread)
    if errand is not None:
        descends = stage == DESCENT
        errand = errands.charged(errand, descends, proposal.live, "sweep" in searches, context)
        polished = errands.has_polished(searches["descent"], memory.best.score)
        best_spread = jnp.where(descends & leads, 1, best_spread)
        best_spread = jnp.where(descends & polished, 0, best_spread)
    if context.noisy:
        shaped = searches["scout"].cloud
        share = len(batch.x) / shaped.quota.astype(shaped.size.dtype)
        followed, growth = averaging.follow(average, shaped.centre, score, share)
        average = select(stage == AVERAGE, followed, average)
        size = shaped.size * jnp.where(stage == AVERAGE, growth, 1)
        searches["scout"] = searches["scout"].replace(cloud=shaped.replace(size=size))
    learnt = memory.replace(
        swarm=proposal.into(memory.swarm, score),
        best=select(leads, leader, memory.best),
        best_spread=best_spread,
        age=memory.age + 1,
        searches=searches,
        errand=errand,
        average=average,
    )
    return plan.move_on_if_over(key, learnt, context)


def is_finished(memory: Memory) -> Array:
    return memory.searches["grid"].is_done


def info(memory: Memory) -> dict[str, Array]:
    return {"stage": memory.stage}


def _taking_turns(memory: Memory, context: Context) -> list[tuple[str, Kind]]:
    possible = (name for name in TURNS if name != "grid" or context.discrete is not None)
    return [(name, memory.searches[name]) for name in possible if name in memory.searches]
