"""The baselines by the rules of Simon's programs, which the paper ran and does not print.

Variables are real, where his start on a fine grid. The problems have no constraints, so members
are ranked by value alone.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxfly
from jaxfly import parts
from jaxfly.parts import Context, Proposal, Score, Swarm, random


def rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def by_rank(swarm: Swarm) -> Swarm:
    return rows(swarm, jnp.argsort(swarm.score.value))


class Trials(parts.Node):
    swarm: Swarm
    seed: Array  # the data of the key from which every trial is drawn, by its number
    made: Array


class SteadyState(parts.Algorithm):
    """DE/rand/1 with one random target at a time, and no coordinate forced to cross.

    A batch holds the next trials, up to the first that reads an earlier one's target. That gives
    the result of one trial at a time. Batches vary in size, so give the budget in evaluations.
    """

    weight: float = 0.5
    crossover_rate: float = 0.5

    @property
    def evals_per_generation(self) -> float:
        return math.sqrt(math.pi * self.pop_size / 8)  # the birthday problem, with four reads each

    def init(self, key: Array, swarm: Swarm, context: Context) -> Trials:
        return Trials(swarm, jax.random.key_data(key), jnp.int32(0))

    def trial(self, memory: Trials, number: Array) -> tuple[Array, Array]:
        """The four members that a trial reads, with its target first, and its point."""
        x, key = memory.swarm.x, random.fold_in(random.as_key(memory.seed), number)
        n, d = x.shape
        index_key, donor_key, cross_key = random.split(key, 3)
        target, base = random.below(random.uniform(index_key, (2,)), n)
        reads = jnp.stack([target, base, *random.others(donor_key, [base], n, 2)])
        own, a, b, c = x[reads]
        crosses = random.kept(random.uniform(cross_key, (d,))) < self.crossover_rate
        return reads, jnp.where(crosses, a + self.weight * (b - c), own)

    def propose(self, key: Array, memory: Trials, context: Context) -> Proposal:
        ahead = jnp.arange(math.ceil(2 * self.evals_per_generation), dtype=jnp.int32)
        reads, points = jax.vmap(self.trial, (None, 0))(memory, memory.made + ahead)
        targets = reads[:, 0]
        waits = jnp.tril((reads[:, :, None] == targets[None, None]).any(axis=1), -1).any(axis=1)
        # The driver would cut the last batch by row, and not in the order of the trials.
        is_ready = (jnp.cumsum(waits) == 0) & (ahead < context.evals_left)
        is_target = (jnp.arange(self.pop_size)[:, None] == targets[None]) & is_ready[None]
        return Proposal(points[is_target.argmax(axis=1)], live=is_target.any(axis=1))

    def update(
        self, key: Array, memory: Trials, proposal: Proposal, score: Score, context: Context
    ) -> Trials:
        swarm = proposal.into(memory.swarm, score, keep=parts.brighter(score, memory.swarm.score))
        return memory.replace(swarm=swarm, made=memory.made + proposal.live.sum(dtype=jnp.int32))


class Slots(parts.Node):
    """Row `i` of each array belongs to whichever particle now ranks `i`-th."""

    swarm: Swarm
    velocity: Array
    own_best: Swarm
    best: Swarm  # one row
    first: Array


class RankedSwarm(parts.Algorithm):
    """A particle swarm whose velocities and memories stay with a rank, and not with a particle.

    A third pull goes to the first swarm: it is a neighbourhood's best, which with no neighbours is
    never updated. The best two do not move.
    """

    sorts_coordinates: bool = parts.static(default=False)
    inertia: float = 0.3

    def init(self, key: Array, swarm: Swarm, context: Context) -> Slots:
        swarm = by_rank(swarm)
        at_rest = Slots(swarm, jnp.zeros_like(swarm.x), swarm, rows(swarm, slice(1)), swarm.x)
        return self._remember(at_rest)

    def propose(self, key: Array, memory: Slots, context: Context) -> Proposal:
        x = memory.swarm.x
        u, v, w = jax.random.uniform(key, (3, *x.shape), x.dtype)
        pulls = u * (memory.own_best.x - x) + v * (memory.best.x - x) + w * (memory.first - x)
        moves = jnp.arange(self.pop_size)[:, None] >= 2
        velocity = jnp.where(moves, self.inertia * memory.velocity + pulls, 0)
        return Proposal.whole(x + velocity, note=velocity)

    def update(
        self, key: Array, memory: Slots, proposal: Proposal, score: Score, context: Context
    ) -> Slots:
        swarm = by_rank(proposal.into(memory.swarm, score))
        return self._remember(memory.replace(swarm=swarm, velocity=proposal.note))

    def _remember(self, slots: Slots) -> Slots:
        swarm, velocity = slots.swarm, slots.velocity
        if self.sorts_coordinates:
            x, velocity = jax.lax.sort((swarm.x, velocity), num_keys=1)
            swarm = swarm.replace(x=x)
        own_best, best = _better(swarm, slots.own_best), _better(rows(swarm, slice(1)), slots.best)
        return Slots(swarm, velocity, own_best, best, slots.first)


def _better(new: Swarm, old: Swarm) -> Swarm:
    return Proposal.whole(new.x).into(old, new.score, keep=parts.brighter(new.score, old.score))


class WithoutDuplicates(parts.Algorithm):
    """After each generation, a copy of a better member has one coordinate redrawn.

    It keeps its old value until it is next evaluated.
    """

    inner: parts.Algorithm

    def init(self, key: Array, swarm: Swarm, context: Context) -> Any:
        return self.inner.init(key, swarm, context)

    def swarm(self, memory: Any) -> Swarm:
        return self.inner.swarm(memory)

    def propose(self, key: Array, memory: Any, context: Context) -> Proposal:
        return self.inner.propose(key, memory, context)

    def update(
        self, key: Array, memory: Any, proposal: Proposal, score: Score, context: Context
    ) -> Any:
        inner_key, which_key, value_key = jax.random.split(key, 3)
        swarm = by_rank(self.swarm(self.inner.update(inner_key, memory, proposal, score, context)))
        n, d = swarm.x.shape
        ordered = jnp.sort(swarm.x)
        is_copy = jnp.tril((ordered[:, None] == ordered[None]).all(axis=-1), -1).any(axis=1)
        which = jnp.arange(d)[None] == jax.random.randint(which_key, (n, 1), 0, d)
        fresh = context.lower[None] + context.width[None] * jax.random.uniform(value_key, (n, 1))
        x = jnp.where(is_copy[:, None] & which, fresh, swarm.x)
        return self.init(key, swarm.replace(x=x), context)


def de(pop_size: int = 50) -> parts.Algorithm:
    return SteadyState(pop_size)


def pso(pop_size: int = 50, *, sorts_coordinates: bool = False) -> parts.Algorithm:
    return RankedSwarm(pop_size, sorts_coordinates)


def bbo(pop_size: int = 50) -> parts.Algorithm:
    """His mutation runs only under a flag that is off, so new values come from duplicates alone."""
    return WithoutDuplicates(pop_size, jaxfly.bbo(pop_size, mutation_rate=0))
