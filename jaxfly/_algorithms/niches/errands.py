"""Where the next search starts. If a lane is free and none is due, the fireflies are renewed."""

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds.cloud import MOST_BATCHES
from jaxfly._algorithms.niches.account import CLOUD_COSTS, DESCENT_COSTS
from jaxfly._algorithms.niches.archive import tie
from jaxfly._algorithms.niches.fireflies import CAPACITY, LEADER
from jaxfly._algorithms.niches.lane import FLOCKING, IDLE, POLISHING, Errand
from jaxfly._algorithms.niches.memory import Memory
from jaxfly._core import rank
from jaxfly._core.tree import select
from jaxfly.parts import random


def swarm_size(left: Array, last: Array | int) -> Array:
    """It grows each time, while the evaluations that are `left` can follow it up."""
    wanted = jnp.minimum(jnp.maximum(1.5 * last, left / 10), left / 5)
    return jnp.clip(wanted, 8, CAPACITY).astype(jnp.int32)


def next_errand(
    key: Array, memory: Memory, has_lane: Array, left: Array
) -> tuple[Memory, Errand, Array]:
    """And whether there is one."""
    flies, lanes, account, best = memory.fireflies, memory.lanes, memory.account, memory.best
    d, is_busy, is_leader = len(best.x), lanes.phase != IDLE, flies.state == LEADER
    follows = has_lane & _is_best_neglected(memory, left)
    is_open = has_lane & flies.is_ready & ~follows

    deposit = CLOUD_COSTS * d * (1 + jnp.sum(is_busy & lanes.is_scouting))
    flocks = is_open & (account.clouds > deposit) & (left > 2 * deposit) & ~flies.has_flocked.all()
    descends = is_open & ~flocks & is_leader.any() & (account.descents > 0)
    descends &= left > DESCENT_COSTS * d * is_busy.sum()

    # A firefly that is far from all brighter ones is the likeliest to lie in a funnel of its own.
    by_brightness, narrowing, crowding = random.uniform(key, (3,)).astype(best.x.dtype)
    loneliest = jnp.argmax(
        jnp.where(jnp.where(flocks, ~flies.has_flocked, is_leader), flies.link, -1)
    )
    brightest = rank.brightest(flies.members.score, is_leader)
    who = jnp.where(descends & (by_brightness < 0.5), brightest, loneliest)
    x, link = flies.members.x[who], flies.link[who]
    batches = jnp.round(MOST_BATCHES ** (crowding**2))  # mostly few, so that more funnels are tried
    cloud = Errand(x, 0.7 * link * 5**-narrowing, batches.astype(jnp.int32))
    descent = Errand(x, jnp.clip(link / 3, 1e-5, 0.1), jnp.int32(0))
    polish = Errand(best.x, jnp.full_like(link, POLISHING), jnp.int32(0))

    # Few samples are better spent once the descents under way have added their optima.
    waits = (is_busy & ~lanes.is_scouting).any() & (left < 20 * CAPACITY)
    renews = is_open & ~flocks & ~descends & ~waits
    flies = select(
        renews, flies.renewed(swarm_size(left, flies.size)), flies.used(who, descends, flocks)
    )
    memory = memory.replace(
        fireflies=flies, followed=jnp.where(follows, best.score.value, memory.followed)
    )
    return (
        memory,
        select(follows, polish, select(flocks, cloud, descent)),
        follows | flocks | descends,
    )


def _is_best_neglected(memory: Memory, left: Array) -> Array:
    """The best point of all is to end as an optimum, though it be no firefly."""
    lanes, best, relief = memory.lanes, memory.best.score, memory.fireflies.relief
    level, is_busy = best.value + tie(best.value, relief), lanes.phase != IDLE
    behind = jnp.where(is_busy, lanes.best.score.value - level, jnp.inf)
    may_get_there = ((lanes.phase == FLOCKING) | (behind <= 0.01 * relief)).any()
    is_tended = (behind <= 0).any() | (may_get_there & (left > CLOUD_COSTS * len(memory.best.x)))
    is_new = level < jnp.minimum(memory.archive.lowest, memory.followed)
    return is_new & ~is_tended & (best.violation == 0) & memory.archive.held.any()
