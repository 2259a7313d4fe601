"""The fireflies: samples, each of which is drawn to its nearest brighter neighbours.

A point between the two that is dimmer than both shows a ridge (Ursem 1999). A firefly that ridges
part from all those neighbours is a *leader*. Found optima attract too, and so keep leaders away.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._algorithms.niches.archive import Archive, clearly_brighter, distance, put
from jaxfly._algorithms.niches.links import NEIGHBOURS, links_of
from jaxfly._algorithms.niches.sampling import samples, strides
from jaxfly._algorithms.sqp.descent import has_value
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, select, take, when
from jaxfly.parts import Context, Proposal, random

CAPACITY = 1024
_STOPS = (0.5, 0.25, 0.75, 0.1)  # on the way to one, in the order that they are tried
UNHEEDED, FLYING, ATTRACTED, LEADER, SPENT = range(5)


class Fireflies(Node):
    """The first `size` are sampled, then linked, then tested. From `link` on, a row for each."""

    members: Swarm
    size: Array
    count: Array
    drawn: Array  # how far the sequence has got
    relief: Array  # how far the lower quartile of the values lies above the best
    link: Array  # the way to the nearest brighter one
    neighbours: Array  # those beyond `CAPACITY` are in the archive
    neighbour: Array  # the one being tested
    stop: Array
    state: Array
    has_flocked: Array  # whether a cloud has set out from it

    @classmethod
    def start(cls, key: Array, first: Swarm, size: Array) -> Self:
        n, zeros = len(first.x), jnp.zeros(CAPACITY, jnp.int32)
        return cls(
            members=take(first, np.arange(CAPACITY) % n),
            size=jnp.maximum(size, n + 1),
            count=jnp.int32(n),
            drawn=random.word_pair(key, first.x.shape[1:])[0],
            relief=jnp.zeros((), first.score.value.dtype),
            link=jnp.zeros(CAPACITY, first.x.dtype),
            neighbours=jnp.zeros((CAPACITY, NEIGHBOURS), jnp.int32),
            neighbour=zeros,
            stop=zeros,
            state=zeros,
            has_flocked=zeros > 0,
        )

    @property
    def is_sampling(self) -> Array:
        return self.count < self.size

    @property
    def is_ready(self) -> Array:
        return ~self.is_sampling & ~(self.state == FLYING).any()

    @property
    def leading(self) -> Array:
        """The share of those heeded that lead."""
        return jnp.sum(self.state >= LEADER) / jnp.maximum(jnp.sum(self.state != UNHEEDED), 1)

    def used(self, who: Array, by_descent: Array, by_cloud: Array) -> Self:
        state = self.state.at[who].set(jnp.where(by_descent, SPENT, self.state[who]))
        return self.replace(state=state, has_flocked=self.has_flocked.at[who].max(by_cloud))

    def renewed(self, size: Array) -> Self:
        return self.replace(size=size, count=jnp.int32(0), state=jnp.zeros_like(self.state))

    def propose(
        self, key: Array, is_free: Array, archive: Archive, within: Array, context: Context
    ) -> Proposal:
        """In the rows that are free. The note is each row's firefly."""
        n, place = len(is_free), jnp.cumsum(is_free, dtype=jnp.int32) - 1

        def sample(_: Proposal) -> Proposal:
            x = samples(key, self.drawn, place, archive, within, context)
            return Proposal(x, is_free & (self.count + place < self.size), self.count + place)

        def fly(_: Proposal) -> Proposal:
            (flying,) = jnp.nonzero(self.state == FLYING, size=n, fill_value=CAPACITY)
            who = flying[place].astype(jnp.int32)
            x, goal = self.members.x[who], self._goal(who, archive)
            shares = jnp.asarray(_STOPS, x.dtype)[self.stop[who]]
            return Proposal(x + shares[:, None] * (goal - x), is_free & (who < CAPACITY), who)

        idle = Proposal(self.members.x[:n], jnp.zeros(n, bool), place)
        has_room, flies = is_free.any(), (self.state == FLYING).any()
        return when(has_room & self.is_sampling, sample, when(has_room & flies, fly, idle))

    def learn(
        self, proposal: Proposal, score: Score, archive: Archive, within: Array, context: Context
    ) -> Self:
        who = jnp.where(proposal.live, proposal.note, CAPACITY)
        made = jnp.where(self.is_sampling, proposal.live.sum(dtype=jnp.int32), 0)
        born = jnp.where(self.is_sampling, who, CAPACITY)
        tests = ~self.is_sampling & proposal.live.any()
        learnt = when(tests, lambda now: now._tested(who, score, archive, context), self)
        learnt = learnt.replace(
            members=put(self.members, born, Swarm(proposal.x, score)),
            count=self.count + made,
            drawn=self.drawn + made.astype(jnp.uint32) * strides(len(self.drawn)),
        )
        is_full = self.is_sampling & ~learnt.is_sampling
        return when(is_full, lambda now: now._linked(archive, within, context), learnt)

    def _spacing(self) -> Array:
        return self.size.astype(self.link.dtype) ** (-1 / len(self.drawn))

    def _goal(self, who: Array, archive: Archive) -> Array:
        other = self.neighbours[who, self.neighbour[who]]
        return select(other < CAPACITY, self.members.x[other], archive.members.x[other - CAPACITY])

    def _linked(self, archive: Archive, within: Array, context: Context) -> Self:
        """A dim one needs no test if its neighbour is close, and no heed if only the best count."""
        index = jnp.arange(CAPACITY, dtype=jnp.int32)
        never = jnp.full((), jnp.inf, self.relief.dtype)
        score = select(index < self.size, self.members.score, Score(never, never))
        links, neighbours, places = links_of(
            Swarm(self.members.x, score), self.size, archive.members, context
        )
        is_dim, usable = 2 * places >= self.size, score.violation < jnp.inf
        is_plain = (links < 1e-6) | (is_dim & (links < self._spacing() * 0.7))
        state = jnp.where(neighbours[:, 0] < 0, LEADER, jnp.where(is_plain, ATTRACTED, FLYING))
        place = jnp.minimum(self.size // 4, has_value(score, context).sum() // 2)
        quartile, lowest = (score.value[jnp.argmax(places == k)] for k in (place, 0))
        relief = jnp.abs(quartile - lowest)
        is_heeded = usable & (~is_dim | (score.value <= lowest + 3 * within))
        return self.replace(
            relief=jnp.where(jnp.isfinite(relief), relief, 0),
            link=jnp.minimum(links, len(self.drawn) ** 0.5 / 2),
            neighbours=neighbours,
            neighbour=jnp.zeros_like(index),
            stop=jnp.zeros_like(index),
            state=jnp.where(is_heeded, state, UNHEEDED).astype(jnp.int32),
            has_flocked=~is_heeded,
        )

    def _tested(self, who: Array, score: Score, archive: Archive, context: Context) -> Self:
        """The longer the way to a neighbour, the more stops on it must show no ridge."""
        own = take(self.members, who)
        has_ridge = clearly_brighter(own.score, score, self.relief)
        way = distance(own.x, self._goal(who, archive), context) / self._spacing() * 1.5
        neighbour = self.neighbour[who] + has_ridge
        stop = jnp.where(has_ridge, 0, self.stop[who] + 1)
        is_alone = (neighbour == NEIGHBOURS) | (self.neighbours[who, neighbour] < 0)
        has_arrived = ~has_ridge & ((stop > way) | (stop == len(_STOPS)))
        state = jnp.where(has_arrived, ATTRACTED, jnp.where(is_alone, LEADER, FLYING))
        changes = {"neighbour": neighbour, "stop": stop, "state": state.astype(jnp.int32)}
        return self.replace(
            **{k: getattr(self, k).at[who].set(v, mode="drop") for k, v in changes.items()}
        )
