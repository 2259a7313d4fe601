"""The wide schedule: every round is shared by searches that run side by side.

All of them work in every round, and masks say whose points count, so nothing branches.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid import averaging
from jaxfly._algorithms.hybrid.averaging import Average
from jaxfly._algorithms.hybrid.kinds import Scene, grid, rounds_left, with_limits
from jaxfly._algorithms.hybrid.kinds.cloud import first_reach, upright
from jaxfly._algorithms.hybrid.kinds.flock import Flock
from jaxfly._algorithms.hybrid.kinds.sweep import Sweep
from jaxfly._algorithms.hybrid.wide.lanes import Lanes
from jaxfly._algorithms.hybrid.wide.layout import Layout, has_room, layout
from jaxfly._algorithms.sqp import descent
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, dot, select, static
from jaxfly.parts import Context, Proposal, random

__all__ = ["Memory", "has_room", "info", "is_finished", "propose", "start", "update"]

SIDE_BY_SIDE = 7  # its number among the narrow schedule's stages
_CONVERGING = 40  # the fewest rounds in which a flock can


class Memory(Node):
    swarm: Swarm
    best: Swarm
    flock: Flock
    lanes: Lanes | None
    sweep: Sweep | None
    grid: grid.Grid
    enumerates: Array  # then the grid has every row, and `swarm` stays the first
    average: Average
    rows: Layout = static()

    def scene(self, context: Context) -> Scene:
        return Scene(self.best, rounds_left(context), self.swarm, self.swarm)


def start(swarm: Swarm, context: Context) -> Memory:
    (n, d), best = swarm.x.shape, swarm.brightest
    rows = layout(n, d, context.constraints.count > 0, context.noisy)
    origin, unit = descent.origin(swarm, context)
    order = rank.order(swarm.score)
    lanes = None
    if rows.lanes:
        starts = swarm.x[order[: rows.lanes]].at[0].set(swarm.x[origin])
        lanes = Lanes.start(starts, unit, best.score, context)

    reach = first_reach(unit, context)
    middle = dot(jnp.full(n // 4, 1 / (n // 4), unit.dtype), swarm.x[order[: n // 4]])
    # An `x0` that beats the whole first swarm, or is far smaller than the box, knows better.
    is_led = (order[0] < context.starts) | (reach < 1).any(where=context.width > 0)
    centre = jnp.where(is_led, swarm.x[origin], middle)
    return Memory(
        swarm=swarm,
        best=best,
        flock=Flock.start(centre, _broad(context), upright(reach), best.score),
        lanes=lanes,
        sweep=Sweep.start(unit) if rows.sweep_rows else None,
        grid=grid.Grid.start(),
        enumerates=grid.fits(n, context),
        average=averaging.blank(best),
        rows=rows,
    )


def propose(key: Array, memory: Memory, context: Context) -> Proposal:
    (n, d), scene = memory.swarm.x.shape, memory.scene(context)
    rows, (lanes_key, sweep_key, flock_key) = memory.rows, random.split(key, 3)
    offers = {}
    if memory.lanes is not None:
        offers["lanes"] = memory.lanes.propose(lanes_key, rows.lane_rows, scene, context)
    if memory.sweep is not None:
        offers["sweep"] = memory.sweep.propose(sweep_key, rows.sweep_rows, scene, context)
    flock, rest = memory.flock.propose(flock_key, n, scene, context), rows.of_sweep.stop
    x = jnp.concatenate([*(offer.x.reshape(-1, d) for offer in offers.values()), flock.x[rest:]])
    taken = jnp.concatenate([*(o.live.ravel() for o in offers.values()), jnp.zeros(n - rest, bool)])
    notes = {name: offer.note for name, offer in offers.items()}
    batch = Proposal.whole(select(taken, x, flock.x))
    if context.discrete is not None:
        batch = select(memory.enumerates, memory.grid.propose(key, n, scene, context), batch)
    return batch.replace(note=notes | {"flock": flock.note, "taken": taken})


def update(
    key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
) -> Memory:
    scene, rows, notes = memory.scene(context), memory.rows, proposal.note
    batch, taken = Swarm(proposal.x, score), notes["taken"]
    leader = batch.brightest
    best = select(rank.brighter(leader.score, memory.best.score), leader, memory.best)
    now, (lanes_key, flock_key) = scene.replace(best=best, latest=batch), random.split(key)

    def rows_of(name: str, part: slice, *shape: int) -> tuple[Any, ...]:
        seen = (proposal.x, proposal.live & taken, score, context.constraints.values)
        x, live, own_score, values = jax.tree.map(
            lambda leaf: leaf[part].reshape(*shape, *leaf.shape[1:]), seen
        )
        own = with_limits(context, values)
        return Proposal(x, live, notes[name]), own_score, scene, own

    lanes, sweep, average = memory.lanes, memory.sweep, memory.average
    if lanes is not None:
        lanes = lanes.learn(*rows_of("lanes", rows.of_lanes, rows.lanes, rows.lane_rows))
        lanes = lanes.restarted(lanes_key, now, context)
    if sweep is not None:
        sweep = sweep.learn(*rows_of("sweep", rows.of_sweep, rows.sweep_rows))
    drawn = Proposal(proposal.x, proposal.live & ~taken, notes["flock"])
    flock = memory.flock.learn(drawn, score, scene, context)
    is_over = flock.is_over(now, context)
    if context.noisy:
        average, growth = averaging.follow(average, flock.centre, score, 1)
        flock = flock.replace(size=flock.size * growth)
        is_over &= (context.progress < averaging.BEGINS) & (now.left > 2 * _CONVERGING)
        average = average.replace(count=jnp.where(is_over, 0, average.count))
    counting = memory.grid
    if context.discrete is not None:
        counting = select(
            memory.enumerates, counting.learn(proposal, score, scene, context), counting
        )
    return memory.replace(
        swarm=proposal.into(memory.swarm, score, keep=~memory.enumerates),
        best=best,
        flock=select(is_over, _next_flock(flock_key, now, context), flock),
        lanes=lanes,
        sweep=sweep,
        grid=counting,
        average=average,
    )


def is_finished(memory: Memory) -> Array:
    return memory.grid.is_done


def info(memory: Memory) -> dict[str, Array]:
    return {"stage": jnp.full_like(memory.grid.age, SIDE_BY_SIDE)}


def _broad(context: Context) -> float:
    """With many variables, only a small step can improve on the centre."""
    return min(0.2, 1.5 / len(context.lower) ** 0.5)


def _next_flock(key: Array, scene: Scene, context: Context) -> Flock:
    """Anywhere, or now and then about the best point; always so when time is short."""
    shares = random.uniform(key, (len(context.lower) + 2,))
    anywhere = context.space.scatter(context.lower + context.width * (0.2 + 0.6 * shares[2:]))
    is_local = (shares[0] < 0.3) | (scene.left < _CONVERGING)
    centre = jnp.where(is_local, scene.best.x, anywhere)
    size = jnp.where(is_local, 0.15 * 5 ** (shares[1] - 0.5), 0.75)
    return Flock.start(
        centre, size * _broad(context), upright(jnp.ones_like(centre)), scene.best.score
    )
