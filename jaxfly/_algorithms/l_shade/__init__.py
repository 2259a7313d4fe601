"""L-SHADE: differential evolution that remembers its successes and shrinks."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.l_shade import moves
from jaxfly._algorithms.l_shade.moves import Settings
from jaxfly._core import checks, rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, static, take
from jaxfly.parts import Algorithm, Context, Proposal, random

_FEWEST = 4
_SPENT = -1  # a remembered rate that has fallen to 0, and stays there


class Memory(Node):
    swarm: Swarm
    successes: Settings
    slot: Array
    archive: Array
    archived: Array


class LShade(Algorithm):
    """See `jaxfly.l_shade`."""

    bright_share: float
    memory_size: int = static()
    archive_rate: float = static()

    @property
    def evals_per_generation(self) -> float:
        n = self.pop_size
        return (n - _FEWEST) / math.log(n / _FEWEST) if n > _FEWEST else n

    def for_dimension(self, dim: int) -> Self:
        return self.replace(pop_size=self.pop_size or 18 * dim)

    def stored(self, dim: int) -> int:
        return super().stored(dim) + self._capacity * dim

    @property
    def _capacity(self) -> int:
        return max(1, round(self.archive_rate * self.pop_size))

    def _sizes(self, context: Context) -> tuple[Array, Array]:
        """Of the population and of its archive."""
        size = jnp.round(self.pop_size + (_FEWEST - self.pop_size) * context.progress)
        return size.astype(jnp.int32), (self.archive_rate * size).astype(jnp.int32)

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        half, zero = jnp.full(self.memory_size, 0.5, swarm.x.dtype), jnp.int32(0)
        archive = jnp.zeros((self._capacity, len(context.lower)), swarm.x.dtype)
        return Memory(swarm, Settings(half, half), zero, archive, zero)

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        # From the brightest down, so that shrinking only masks the last rows.
        parents = take(memory.swarm, rank.order(memory.swarm.score))
        n, x, (size, room) = self.pop_size, parents.x, self._sizes(context)
        share_key, rate_key, a_key, b_key, cross_key = random.split(key, 5)
        for_slot, for_pull, for_bright = random.uniform(share_key, (3, n))
        typical = take(memory.successes, random.below(for_slot, self.memory_size))
        rate = jnp.clip(typical.rate + 0.1 * random.normal(rate_key, (n,)), 0, 1)
        tried = Settings(
            moves.pull_about(typical.pull, for_pull), jnp.where(typical.rate == _SPENT, 0, rate)
        )

        own = jnp.arange(n, dtype=jnp.int32)
        brightest = jnp.maximum(jnp.round(self.bright_share * size).astype(jnp.int32), 2)
        (a,) = random.others(a_key, [own], size, 1)
        (b,) = random.others(b_key, [own, a], size + jnp.minimum(memory.archived, room), 1)
        from_either = select(
            b < size, x[jnp.minimum(b, n - 1)], memory.archive[jnp.maximum(b - size, 0)]
        )
        bright = x[random.below(for_bright, brightest)]
        moved = moves.towards_bright(cross_key, x, bright, x[a], from_either, tried, context)
        return Proposal(moved, own < size, (parents, tried))

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        (old, tried), (_, room) = proposal.note, self._sizes(context)
        won = proposal.live & rank.brighter(score, old.score)
        swarm = proposal.into(old, score, keep=~rank.brighter(old.score, score))

        # Beaten parents fill the archive, and then replace members of it at random.
        archived = jnp.minimum(memory.archived, room)
        seat = archived + jnp.cumsum(won, dtype=jnp.int32) - 1
        seat = jnp.where(seat < room, seat, random.below(random.uniform(key, won.shape), room))
        seat = jnp.where(won & (room > 0), seat, self._capacity)
        # Through the highest claimant of each seat, since a GPU would settle a clash by chance.
        claimant = (
            jnp.full(self._capacity, -1, jnp.int32)
            .at[seat]
            .max(jnp.arange(len(won), dtype=jnp.int32), mode="drop")
        )

        mends = old.score.violation > score.violation
        gain = jnp.where(
            mends, old.score.violation - score.violation, old.score.value - score.value
        )
        gain = jnp.where(won, jnp.minimum(gain, jnp.finfo(gain.dtype).max), 0)
        weights = (gain / jnp.where(won.any(), gain.max(), 1)).astype(old.x.dtype)
        pull, rate = (moves.lehmer_mean(weights, used) for used in (tried.pull, tried.rate))
        is_spent = (rate == 0) | (memory.successes.rate[memory.slot] == _SPENT)
        learnt = Settings(pull, jnp.where(is_spent, _SPENT, rate))
        successes = jax.tree.map(
            lambda all_, new: all_.at[memory.slot].set(new), memory.successes, learnt
        )
        return Memory(
            swarm=swarm,
            successes=select(won.any(), successes, memory.successes),
            slot=(memory.slot + won.any()) % self.memory_size,
            archive=select(claimant >= 0, old.x[jnp.maximum(claimant, 0)], memory.archive),
            archived=jnp.minimum(archived + won.sum(dtype=jnp.int32), room),
        )


def l_shade(
    pop_size: int | None = None,
    *,
    bright_share: float = 0.11,
    memory_size: int = 6,
    archive_rate: float = 2.6,
) -> Algorithm:
    """L-SHADE (Tanabe & Fukunaga 2014), at its paper's settings.

        mutant = x_i + F * (x_bright - x_i) + F * (x_a - x_b)

    `x_bright` is among the best `bright_share` of the members, and `x_b` may come from an archive
    of beaten parents, `archive_rate` times as many as the members. Each coordinate takes the
    mutant's with probability CR, and the result is kept if it is no worse. F and CR are drawn about
    one of `memory_size` remembered means of the values that succeeded, weighted by their gains.

    The population falls evenly over the budget from `pop_size`, by default 18 d, to 4. The batch
    keeps its size, so a compiled objective computes about four rows for each that counts.
    """
    return LShade(
        0 if pop_size is None else checks.count("pop_size", pop_size, _FEWEST),
        checks.number("bright_share", bright_share, 0, 1),
        checks.count("memory_size", memory_size),
        checks.number("archive_rate", archive_rate, 0),
    )
