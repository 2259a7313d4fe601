"""A shrinking colony of fireflies whose noise is the difference of two members.

This is L-SHADE (Tanabe & Fukunaga 2014) with the running means of JADE (Zhang & Sanderson 2009),
no archive, and members that move a batch at a time, so that shrinking leaves no lane idle.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.baselines import crossover
from jaxfly._core import rank
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import Node, select, take
from jaxfly.parts import Context, random

_ENTRANTS = 10  # the winner of ten is among the brightest 15% four times in five
_FEWEST_TURNS = 8
_SINGLE_COORDINATE, _ALL_COORDINATES = 0.15, 0.05  # shares of moves, whatever the rate has learnt
_LEARNING = 1.6


class Settings(Node):
    """How hard a move pulls, and the share of coordinates that it changes."""

    pull: Array
    rate: Array


class Colony(Node):
    """Its first `size` members count. It shrinks to one batch over `lifetime` generations."""

    size: Array
    first_size: Array
    lifetime: Array
    turn: Array
    typical: Settings


def found(capacity: int, n: int, lifetime: Array) -> Colony:
    size = n * jnp.clip(lifetime / _FEWEST_TURNS, 2, capacity // n).astype(jnp.int32)
    typical = Settings(jnp.full_like(lifetime, 0.65), jnp.full_like(lifetime, 0.6))
    return Colony(size, size, lifetime, jnp.int32(0), typical)


def is_filling(colony: Colony, age: Array, n: int) -> Array:
    return age <= colony.first_size // n


def _movers(colony: Colony, n: int) -> Array:
    return (colony.turn + jnp.arange(n, dtype=jnp.int32)) % colony.size


def fly(
    key: Array, colony: Colony, members: Swarm, n: int, context: Context
) -> tuple[Array, Settings]:
    """The next `n` members' moves: `x + pull * (bright - x + a - b)` on some coordinates."""
    pick_key, pair_key, cross_key = random.split(key, 3)
    movers, shares = _movers(colony, n), random.uniform(pick_key, (_ENTRANTS + 4, n))
    entrants = random.below(shares[4:].T, colony.size)
    winner = rank.brightest(take(members.score, entrants))
    bright = jnp.take_along_axis(entrants, winner[:, None], axis=1)[:, 0]
    a, b = random.others(pair_key, [movers], colony.size, 2)

    # A Cauchy draw about the typical pull, on condition that it is positive.
    lowest = jnp.arctan(-colony.typical.pull / 0.1)
    pull = colony.typical.pull + 0.1 * jnp.tan(lowest + (jnp.pi / 2 - lowest) * shares[0])
    rate = colony.typical.rate + 0.4 * (shares[1] - shares[2])
    rate = jnp.where(shares[3] < _SINGLE_COORDINATE, 0, rate + (shares[3] > 1 - _ALL_COORDINATES))
    tried = Settings(jnp.clip(pull, 0, 1), jnp.clip(rate, 0, 1))

    x, bright, a, b = members.x[jnp.stack([movers, bright, a, b])]
    moved = crossover(
        cross_key, x, x + tried.pull[:, None] * (bright - x + a - b), tried.rate[:, None]
    )
    wall = jnp.clip(moved, context.lower[None], context.upper[None])
    return jnp.where(moved == wall, moved, x / 2 + wall / 2), tried


def learn(
    colony: Colony, members: Swarm, batch: Swarm, tried: Settings, age: Array
) -> tuple[Colony, Swarm]:
    """Keep the moves that are no worse, lean towards the settings that won, and shrink."""
    n = len(batch.x)
    movers, filling = _movers(colony, n), is_filling(colony, age, n)
    old = take(members, movers)
    kept = select(filling | ~rank.brighter(old.score, batch.score), batch, old)
    members = jax.tree.map(lambda all_, new: all_.at[movers].set(new), members, kept)

    won = (~filling & rank.brighter(batch.score, old.score)).astype(tried.pull.dtype)
    speed = jnp.minimum(_LEARNING * won.sum() / colony.size, 0.5)

    def lean(typical: Array, values: Array) -> Array:
        lehmer_mean = jnp.sum(won * values**2) / (jnp.sum(won * values) + 1e-30)
        return typical + speed * (lehmer_mean - typical)

    planned = colony.first_size - (colony.first_size - n) * (age / colony.lifetime) ** 0.65
    shrinks, last = ~filling & (colony.size > jnp.maximum(planned, n) + 1), colony.size - 1
    dimmest = rank.dimmest(members.score, among=jnp.arange(len(members.x)) <= last)
    gone = jnp.where(shrinks, dimmest, last)
    members = jax.tree.map(lambda leaf: leaf.at[gone].set(leaf[last]), members)
    return colony.replace(
        size=colony.size - shrinks,
        turn=(colony.turn + n) % colony.size,
        typical=jax.tree.map(lean, colony.typical, tried),
    ), members
