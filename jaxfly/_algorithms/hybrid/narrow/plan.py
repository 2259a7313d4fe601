"""When a stage of the narrow schedule ends, and what follows it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es import cloud
from jaxfly._algorithms.hybrid import averaging
from jaxfly._algorithms.hybrid.kinds import probe, spread
from jaxfly._algorithms.hybrid.kinds.cloud import Scout, upright
from jaxfly._algorithms.hybrid.kinds.colony import Colony
from jaxfly._algorithms.hybrid.narrow import errands
from jaxfly._algorithms.hybrid.narrow.memory import (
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
)
from jaxfly._core.tree import select, when
from jaxfly.parts import Context, random

_ROOM_FOR_FIRST, _ROOM_FOR_LATER = 600, 1000  # evaluations per variable for a colony or wide cloud
_LONGEST_COLONY = 2500  # evaluations per variable
_CONTRACTING, _SETTLED = 0.05, 1e-3  # spreads of a batch, in widths


class _Outline(NamedTuple):
    """What a cloud starts from."""

    centre: Array
    size: Array
    shape: Array


def move_on_if_over(key: Array, memory: Memory, context: Context) -> Memory:
    # XLA copies whatever passes through a branch, so the large arrays that stay go round it.
    def changing(of: Memory) -> Any:
        scout, colony = of.searches["scout"], of.searches["colony"]
        starts = scout.replace(samples=scout.samples.count), colony.replace(members=None)
        return of.stage, of.age, of.next_global, of.errand, of.searches.get("descent"), *starts

    over = _is_over(memory, context)
    stage, age, next_global, errand, descent, scout, colony = when(
        over, lambda _: changing(_moved_on(key, memory, context)), changing(memory)
    )
    old = memory.searches
    searches = old | {
        "scout": scout.replace(samples=old["scout"].samples.replace(count=scout.samples)),
        "colony": colony.replace(members=old["colony"].members),
    }
    searches |= {} if descent is None else {"descent": descent}
    return memory.replace(
        stage=stage, age=age, next_global=next_global, errand=errand, searches=searches
    )


def _is_over(memory: Memory, context: Context) -> Array:
    stage, scene, extent = memory.stage, memory.scene(context), spread(memory.swarm, context)
    outclassed = is_outclassed(memory) & (extent < _CONTRACTING)
    # Settled without beating a point that is already far better polished.
    retracing = (extent < _SETTLED) & (memory.best_spread < extent / 30)

    overstayed = (stage != COLONY) & _has_room(memory, context) & (memory.age > 3 * scene.left)
    over = (outclassed | retracing | overstayed) & is_global(stage)
    for name in sorted(memory.searches.keys() - {"sweep", "grid"}):
        over |= memory.is_turn_of(name) & memory.searches[name].is_over(scene, context)
    over &= stage != AVERAGE
    if context.noisy:
        over |= (stage == DESCENT) & (memory.average.noise > 0)
        over |= (stage != AVERAGE) & (context.progress >= averaging.BEGINS)
    return over


def _moved_on(key: Array, memory: Memory, context: Context) -> Memory:
    (n, d), ended, errand = memory.swarm.x.shape, memory.stage, memory.errand
    searches, scout = dict(memory.searches), memory.searches["scout"]
    cloud_shares, start_shares = random.uniform_pair(key, (d + 2,))
    explores = (ended == SCOUT) | (ended == WIDE)
    if errand is not None:
        # A descent does a first scout's work, unless it crawls or `x0` points to a small region.
        explores |= (ended == PROBE) & ~searches["descent"].has_crawled & (memory.reach.max() == 1)
    due = jnp.where((ended == PROBE) & searches["probe"].suits_colony, COLONY, memory.next_global)
    stage = jnp.where(explores & _has_room(memory, context), due, SCOUT)
    next_global = jnp.where(stage == SCOUT, due, WIDE + COLONY - stage)
    champion = jnp.where(ended == COLONY, searches["colony"].champion, memory.swarm.brightest.x)
    outline = _next_cloud(cloud_shares, memory, stage, champion, context)

    if errand is not None:
        waiting = _Outline(scout.cloud.centre, scout.cloud.size, scout.cloud.shape)
        stage, outline = select(ended == DESCENT, (errand.then, waiting), (stage, outline))
        anywhere = context.lower + context.width * start_shares[:d]
        errand, searches["descent"], goes = errands.following(
            errand, memory, stage, champion, anywhere, context
        )
        stage = jnp.where(goes, DESCENT, stage)
    if context.noisy:
        size = jnp.clip(memory.best_spread, 1e-6, 0.1)
        last = (
            jnp.int32(AVERAGE),
            _Outline(memory.best.x, size, upright(jnp.ones_like(champion))),
        )
        stage, outline = select(context.progress >= averaging.BEGINS, last, (stage, outline))

    points = scout.quota(jnp.where(stage == AVERAGE, 3, stage == WIDE) * left(context), n)
    shaped = cloud.around(*outline, points, memory.best.score)
    updates = 10 + 30 * d / scout.quota(jnp.zeros(()), n)
    patience = (jnp.where(stage == WIDE, 3, 1.2) * updates).astype(scout.patience.dtype)
    searches["scout"] = Scout.start(shaped, patience, scout.samples)
    lifetime = jnp.minimum(0.85 * left(context), _LONGEST_COLONY * d / n)
    searches["colony"] = Colony.start(searches["colony"].members, n, lifetime)
    return memory.replace(
        stage=stage, age=jnp.int32(0), next_global=next_global, searches=searches, errand=errand
    )


def _has_room(memory: Memory, context: Context) -> Array:
    n, d = memory.swarm.x.shape
    needed = jnp.where(memory.stage == PROBE, _ROOM_FOR_FIRST, _ROOM_FOR_LATER)
    return left(context) * (n / d) > needed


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
    return _Outline(centre, size * reach.max(), upright(reach / reach.max()))
