"""When a stage of `hybrid` ends, and what follows it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es import cloud
from jaxfly._algorithms.hybrid import averaging, clouds, colony, errands, probe
from jaxfly._algorithms.hybrid.memory import (
    AVERAGE,
    COLONY,
    DESCENT,
    PROBE,
    SCOUT,
    WIDE,
    Memory,
    is_global,
    is_outclassed,
    left,
    quota,
    spread,
)
from jaxfly._core import rank
from jaxfly._core.tree import select, when
from jaxfly.parts import Context, random

_ROOM_FOR_FIRST, _ROOM_FOR_LATER = 600, 1000  # evaluations per variable for a colony or wide cloud
_LONGEST_COLONY = 2500  # evaluations per variable
_CONTRACTING, _SETTLED, _COLLAPSED = 0.05, 1e-3, 1e-5  # spreads of a batch, in widths


class _Outline(NamedTuple):
    """What a cloud starts from."""

    centre: Array
    size: Array
    shape: Array


def move_on_if_over(key: Array, memory: Memory, context: Context) -> Memory:
    # Only these pass through the branch, since XLA copies whatever does.
    names = ("stage", "age", "next_global", "cloud", "colony", "errand")
    over = _is_over(memory, context)
    changed = when(
        over, lambda _: _move_on(key, memory, context), {k: getattr(memory, k) for k in names}
    )
    samples = memory.samples.replace(count=jnp.where(over, 0, memory.samples.count))
    return memory.replace(samples=samples, **changed)


def _is_over(memory: Memory, context: Context) -> Array:
    (n, d), stage, shaped = memory.swarm.x.shape, memory.stage, memory.cloud
    extent = spread(memory.swarm, context)
    outclassed = is_outclassed(memory) & (extent < _CONTRACTING)
    # Settled without beating a point that is already far better polished.
    retracing = (extent < _SETTLED) & (memory.best_spread < extent / 30)

    patience = jnp.where(stage == WIDE, 3, 1.2) * (10 + 30 * d / n)
    overstayed = _has_room(memory, context) & (memory.age > 3 * left(context))
    vanished = ~(shaped.size > min(float(jnp.finfo(extent.dtype).eps) ** 2.5, 1e-20))
    cloud_is_over = (shaped.idle > patience) | vanished | overstayed
    colony_is_over = (memory.age >= memory.colony.lifetime) | (extent < _COLLAPSED)
    over = outclassed | retracing | jnp.where(stage == COLONY, colony_is_over, cloud_is_over)
    over = (stage == PROBE) | (over & is_global(stage))
    if memory.errand is not None:
        over |= (stage == DESCENT) & errands.is_over(memory.errand, memory.best.score)
    if context.noisy:
        over |= (stage == DESCENT) & (memory.average.noise > 0)
        over |= (stage != AVERAGE) & (context.progress >= averaging.BEGINS)
    return over


def _move_on(key: Array, memory: Memory, context: Context) -> dict[str, Any]:
    (n, d), ended, errand = memory.swarm.x.shape, memory.stage, memory.errand
    cloud_shares, start_shares = random.uniform_pair(key, (d + 2,))
    explores = (ended == SCOUT) | (ended == WIDE)
    if errand is not None:
        # A descent does a first scout's work, unless it crawls or `x0` points to a small region.
        explores |= (ended == PROBE) & ~errands.has_crawled(errand) & (memory.reach.max() == 1)
    stage = jnp.where(explores & _has_room(memory, context), memory.next_global, SCOUT)
    next_global = jnp.where(stage == SCOUT, memory.next_global, WIDE + COLONY - stage)
    champion = _champion(memory)
    outline = _next_cloud(cloud_shares, memory, stage, champion, context)

    if errand is not None:
        waiting = _Outline(memory.cloud.centre, memory.cloud.size, memory.cloud.shape)
        stage, outline = select(ended == DESCENT, (errand.then, waiting), (stage, outline))
        anywhere = context.lower + context.width * start_shares[:d]
        errand, goes = errands.following(errand, memory, stage, champion, anywhere, context)
        stage = jnp.where(goes, DESCENT, stage)
    if context.noisy:
        size = jnp.clip(memory.best_spread, 1e-6, 0.1)
        last = (
            jnp.int32(AVERAGE),
            _Outline(memory.best.x, size, clouds.upright(jnp.ones_like(champion))),
        )
        stage, outline = select(context.progress >= averaging.BEGINS, last, (stage, outline))

    points = quota(jnp.where(stage == AVERAGE, 3, stage == WIDE) * left(context), memory)
    lifetime = jnp.minimum(0.85 * left(context), _LONGEST_COLONY * d / n)
    return {
        "stage": stage,
        "age": jnp.int32(0),
        "next_global": next_global,
        "cloud": cloud.around(*outline, points, memory.best.score),
        "colony": colony.found(len(memory.members.x), n, lifetime, memory.best.score),
        "errand": errand,
    }


def _has_room(memory: Memory, context: Context) -> Array:
    n, d = memory.swarm.x.shape
    needed = jnp.where(memory.stage == PROBE, _ROOM_FOR_FIRST, _ROOM_FOR_LATER)
    return left(context) * (n / d) > needed


def _champion(memory: Memory) -> Array:
    """The best point of the stage that has just ended."""
    alive = jnp.arange(len(memory.members.x)) < memory.colony.size
    member = memory.members.x[rank.brightest(memory.members.score, alive)]
    return jnp.where(memory.stage == COLONY, member, memory.swarm.brightest.x)


def _next_cloud(
    shares: Array, memory: Memory, stage: Array, champion: Array, context: Context
) -> _Outline:
    """The fractions were tuned on BBOB."""
    best, d, ended = memory.best.x, len(context.lower), memory.stage
    # With many variables, only a small step can improve on the centre.
    broad = jnp.asarray(min(0.15, 1.2 / math.sqrt(d)), best.dtype)
    jitter = 5 ** (shares[1] - 0.5)
    anywhere = context.lower + context.width * (0.1 + 0.8 * shares[2:])

    start = select(shares[0] < 0.25, (best, broad / 12 * jitter), (anywhere, broad / 2 * jitter))
    start = select(ended == COLONY, (champion, spread(memory.swarm, context) / 2), start)
    centre, size = select((ended == PROBE) | (stage == WIDE), (best, 0.8 * broad), start)
    # A descent from a random point ends in a far hollow; the probe's mean is a better start.
    first_wide = (ended == PROBE) & (stage == WIDE)
    centre = jnp.where(first_wide & (context.starts == 0), probe.mean_in(memory.swarm), centre)
    size = jnp.where(first_wide, 0.45 * broad, size)
    reach = jnp.where(ended == PROBE, memory.reach, 1)
    return _Outline(centre, size * reach.max(), clouds.upright(reach / reach.max()))
