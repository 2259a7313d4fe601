"""A shrinking differential evolution that adapts its own settings.

It follows L-SHADE (Tanabe & Fukunaga 2014) in its move, its Lehmer means and its shrinking, and
departs from it elsewhere: running means as in JADE (Zhang & Sanderson 2009) for the table of
settings, no archive, a tournament for the best 11%, at most 10 d members for 18 d, and shrinking
that is faster at first. Members move a batch at a time, so that shrinking leaves no lane idle.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene, spread
from jaxfly._algorithms.l_shade import moves
from jaxfly._algorithms.l_shade.moves import Settings
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, take
from jaxfly.parts import Context, Proposal, random

_ENTRANTS = 10  # the winner of ten is among the brightest 15% four times in five
_FEWEST_TURNS = 8
_SINGLE_COORDINATE, _ALL_COORDINATES = 0.15, 0.05  # shares of moves, whatever the rate has learnt
_COLLAPSED = 1e-5  # the spread of a batch, in widths
_LEARNING = 1.6
_LENIENT = 0.6  # the share of its life after which a colony allows no violation


class Colony(Kind):
    """Its first `size` members count. It shrinks to one batch over `lifetime` generations.

    Its `allowance` for violations falls to 0 along the way, so that it can close in on an equality.
    """

    members: Swarm
    size: Array
    first_size: Array
    lifetime: Array
    age: Array
    turn: Array
    typical: Settings
    allowance: Array

    @classmethod
    def start(cls, room: Swarm, rows: int, lifetime: Array) -> Self:
        size = rows * jnp.clip(lifetime / _FEWEST_TURNS, 2, len(room.x) // rows).astype(jnp.int32)
        typical = Settings(jnp.full_like(lifetime, 0.65), jnp.full_like(lifetime, 0.6))
        zero, strict = jnp.int32(0), jnp.zeros((), room.score.value.dtype)
        return cls(room, size, size, lifetime, zero, zero, typical, strict)

    @property
    def champion(self) -> Array:
        alive = jnp.arange(len(self.members.x)) < self.size
        return self.members.x[rank.brightest(self.members.score, alive)]

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        fresh_key, fly_key = random.split(key)
        x, tried = self._flights(fly_key, rows, context)
        fresh = random.in_box(fresh_key, context.lower, context.upper, rows, context.discrete)
        return Proposal.whole(select(self._is_filling(rows), fresh, x), tried)

    def blank_note(self, x: Array) -> Settings:
        return Settings(x[:, 0], x[:, 0])

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        """Keep the moves that are no worse, lean towards the settings that won, and shrink."""
        batch, tried, n, age = (
            Swarm(proposal.x, score),
            proposal.note,
            len(proposal.x),
            self.age + 1,
        )
        movers, filling = self._movers(n), self._is_filling(n)
        old = take(self.members, movers)
        before, after = (rank.allowing(s.score, self.allowance) for s in (old, batch))
        kept = select(filling | ~rank.brighter(before, after), batch, old)
        members = jax.tree.map(lambda all_, new: all_.at[movers].set(new), self.members, kept)

        won = (~filling & rank.brighter(after, before)).astype(tried.pull.dtype)
        speed = jnp.minimum(_LEARNING * won.sum() / self.size, 0.5)

        def lean(typical: Array, values: Array) -> Array:
            return typical + speed * (moves.lehmer_mean(won, values) - typical)

        planned = self.first_size - (self.first_size - n) * (age / self.lifetime) ** 0.65
        shrinks, last = ~filling & (self.size > jnp.maximum(planned, n) + 1), self.size - 1
        alive = jnp.arange(len(members.x)) <= last
        dimmest = rank.dimmest(rank.allowing(members.score, self.allowance), among=alive)
        gone = jnp.where(shrinks, dimmest, last)
        least = score.violation.min()
        ahead = jnp.maximum(_LENIENT * self.lifetime - age, 0)
        narrower = self.allowance * (ahead / (ahead + 1)).astype(least.dtype) ** 6
        return self.replace(
            members=jax.tree.map(lambda leaf: leaf.at[gone].set(leaf[last]), members),
            allowance=jnp.where(age == 1, jnp.where(least < jnp.inf, least, 0), narrower),
            size=self.size - shrinks,
            age=age,
            turn=(self.turn + n) % self.size,
            typical=jax.tree.map(lean, self.typical, tried),
        )

    def is_over(self, scene: Scene, context: Context) -> Array:
        return (self.age >= self.lifetime) | (spread(scene.latest, context) < _COLLAPSED)

    def _is_filling(self, n: int) -> Array:
        return self.age < self.first_size // n

    def _movers(self, n: int) -> Array:
        return (self.turn + jnp.arange(n, dtype=jnp.int32)) % self.size

    def _flights(self, key: Array, n: int, context: Context) -> tuple[Array, Settings]:
        """The next `n` members' moves: `x + pull * (bright - x + a - b)` on some coordinates."""
        pick_key, pair_key, cross_key = random.split(key, 3)
        movers, members, typical = self._movers(n), self.members, self.typical
        shares = random.kept(random.uniform(pick_key, (_ENTRANTS + 4, n)))
        entrants = random.below(shares[4:].T, self.size)
        winner = rank.brightest(rank.allowing(take(members.score, entrants), self.allowance))
        bright = jnp.take_along_axis(entrants, winner[:, None], axis=1)[:, 0]
        a, b = random.others(pair_key, [movers], self.size, 2)

        rate = typical.rate + 0.4 * (shares[1] - shares[2])
        is_single, is_whole = shares[3] < _SINGLE_COORDINATE, shares[3] > 1 - _ALL_COORDINATES
        rate = jnp.clip(jnp.where(is_single, 0, rate + is_whole), 0, 1)
        pull = moves.pull_about(typical.pull, shares[0])
        tried = Settings(pull, rate)

        x, bright, a, b = members.x[jnp.stack([movers, bright, a, b])]
        return moves.towards_bright(cross_key, x, bright, a, b, tried, context), tried
