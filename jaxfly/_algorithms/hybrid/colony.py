"""A shrinking differential evolution that adapts its own settings.

It follows L-SHADE (Tanabe & Fukunaga 2014) in its move, its Lehmer means and its shrinking, and
departs from it elsewhere: running means as in JADE (Zhang & Sanderson 2009) for the table of
settings, no archive, a tournament for the best 11%, at most 10 d members for 18 d, and shrinking
that is faster at first. Members move a batch at a time, so that shrinking leaves no lane idle.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.l_shade import moves
from jaxfly._algorithms.l_shade.moves import Settings
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, take
from jaxfly.parts import Context, random

_ENTRANTS = 10  # the winner of ten is among the brightest 15% four times in five
_FEWEST_TURNS = 8
_SINGLE_COORDINATE, _ALL_COORDINATES = 0.15, 0.05  # shares of moves, whatever the rate has learnt
_LEARNING = 1.6
_LENIENT = 0.6  # the share of its life after which a colony allows no violation


class Colony(Node):
    """Its first `size` members count. It shrinks to one batch over `lifetime` generations.

    Its `allowance` for violations falls to 0 along the way, so that it can close in on an equality.
    """

    size: Array
    first_size: Array
    lifetime: Array
    turn: Array
    typical: Settings
    allowance: Array


def found(capacity: int, n: int, lifetime: Array, like: Score) -> Colony:
    size = n * jnp.clip(lifetime / _FEWEST_TURNS, 2, capacity // n).astype(jnp.int32)
    typical = Settings(jnp.full_like(lifetime, 0.65), jnp.full_like(lifetime, 0.6))
    return Colony(size, size, lifetime, jnp.int32(0), typical, jnp.zeros_like(like.value))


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
    # Remainders change nothing here, but stop XLA from hashing again wherever a draw is used.
    shares = jax.lax.rem(shares, jnp.ones_like(shares))
    entrants = random.below(shares[4:].T, colony.size)
    winner = rank.brightest(rank.allowing(take(members.score, entrants), colony.allowance))
    bright = jnp.take_along_axis(entrants, winner[:, None], axis=1)[:, 0]
    a, b = random.others(pair_key, [movers], colony.size, 2)

    rate = colony.typical.rate + 0.4 * (shares[1] - shares[2])
    rate = jnp.where(shares[3] < _SINGLE_COORDINATE, 0, rate + (shares[3] > 1 - _ALL_COORDINATES))
    tried = Settings(moves.pull_about(colony.typical.pull, shares[0]), jnp.clip(rate, 0, 1))

    x, bright, a, b = members.x[jax.lax.rem(jnp.stack([movers, bright, a, b]), colony.size)]
    return moves.towards_bright(cross_key, x, bright, a, b, tried, context), tried


def learn(
    colony: Colony, members: Swarm, batch: Swarm, tried: Settings, age: Array
) -> tuple[Colony, Swarm]:
    """Keep the moves that are no worse, lean towards the settings that won, and shrink."""
    n = len(batch.x)
    movers, filling = _movers(colony, n), is_filling(colony, age, n)
    old = take(members, movers)
    before, after = (rank.allowing(s.score, colony.allowance) for s in (old, batch))
    kept = select(filling | ~rank.brighter(before, after), batch, old)
    members = jax.tree.map(lambda all_, new: all_.at[movers].set(new), members, kept)

    won = (~filling & rank.brighter(after, before)).astype(tried.pull.dtype)
    speed = jnp.minimum(_LEARNING * won.sum() / colony.size, 0.5)

    def lean(typical: Array, values: Array) -> Array:
        return typical + speed * (moves.lehmer_mean(won, values) - typical)

    planned = colony.first_size - (colony.first_size - n) * (age / colony.lifetime) ** 0.65
    shrinks, last = ~filling & (colony.size > jnp.maximum(planned, n) + 1), colony.size - 1
    alive = jnp.arange(len(members.x)) <= last
    dimmest = rank.dimmest(rank.allowing(members.score, colony.allowance), among=alive)
    gone = jnp.where(shrinks, dimmest, last)
    members = jax.tree.map(lambda leaf: leaf.at[gone].set(leaf[last]), members)
    least = batch.score.violation.min()
    ahead = jnp.maximum(_LENIENT * colony.lifetime - age, 0)
    narrower = colony.allowance * (ahead / (ahead + 1)).astype(least.dtype) ** 6
    allowance = jnp.where(age == 1, jnp.where(least < jnp.inf, least, 0), narrower)
    return colony.replace(
        allowance=allowance,
        size=colony.size - shrinks,
        turn=(colony.turn + n) % colony.size,
        typical=jax.tree.map(lean, colony.typical, tried),
    ), members
