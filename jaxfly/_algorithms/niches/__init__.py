"""The search behind `find_minima`. Every batch is shared by lanes, a judge and fireflies."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import usual_population
from jaxfly._algorithms.hybrid.kinds import Scene, rounds_left, with_limits
from jaxfly._algorithms.hybrid.kinds.cloud import MOST_BATCHES, MOST_VARIABLES_WITH_MATRIX
from jaxfly._algorithms.niches import errands, fireflies, judge, plan
from jaxfly._algorithms.niches.account import Account
from jaxfly._algorithms.niches.archive import Archive, canonical
from jaxfly._algorithms.niches.fireflies import Fireflies
from jaxfly._algorithms.niches.judge import Judge
from jaxfly._algorithms.niches.lane import Lane
from jaxfly._algorithms.niches.memory import Memory
from jaxfly._algorithms.sqp import Descending
from jaxfly._core import rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, static, take
from jaxfly.parts import Context, Proposal, random

LANES, USUAL_CAPACITY = 8, 1024


class Niches(Descending):
    """It keeps up to `capacity` optima, and spends no effort on those not `within` of the best."""

    within: Any
    capacity: int = static(default=USUAL_CAPACITY)

    @property
    def snaps(self) -> bool:
        return True

    @property
    def ignores_fixed(self) -> bool:
        return True

    def for_dimension(self, dim: int) -> Self:
        if dim > MOST_VARIABLES_WITH_MATRIX:
            raise ValueError(
                f"Every optimum can be sought in at most {MOST_VARIABLES_WITH_MATRIX} free "
                f"variables, and there are {dim:,}. Fix some, or use minimize with runs."
            )
        return self.replace(pop_size=LANES * usual_population(dim) + judge.rows_for(dim))

    def stored(self, dim: int) -> int:
        points = fireflies.CAPACITY + self.capacity + (1 + MOST_BATCHES) * self.pop_size
        return points * (dim + 6) + 2 * LANES * dim**2

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        swarm = swarm.replace(x=canonical(swarm.x, context))
        (n, d), best = swarm.x.shape, swarm.brightest
        lane = Lane.idle(swarm, usual_population(d), context)
        return Memory(
            swarm=swarm,
            best=best,
            fireflies=Fireflies.start(key, swarm, errands.swarm_size(context.horizon * n, 0)),
            lanes=jax.tree.map(lambda leaf: jnp.stack([leaf] * LANES), lane),
            judge=Judge.start(best),
            archive=Archive.start(self.capacity, best),
            account=Account.start(best.x),
            followed=jnp.full_like(best.score.value, jnp.inf),
        )

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        d, scene, keys = len(context.lower), _scene(memory, context), random.split(key, LANES + 1)
        lanes = jax.vmap(lambda lane, key: lane.propose(key, usual_population(d), scene, context))(
            memory.lanes, keys[1:]
        )
        heard = memory.judge.propose(memory.archive, context)
        x, taken = (
            jnp.concatenate([lanes.x.reshape(-1, d), heard.x]),
            jnp.concatenate([lanes.live.ravel(), heard.live]),
        )
        flown = memory.fireflies.propose(keys[0], ~taken, memory.archive, self.within, context)
        return Proposal(
            canonical(select(taken, x, flown.x), context),
            taken | flown.live,
            (taken, lanes.note, flown.note),
        )

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        (taken, draws, who), scene = proposal.note, _scene(memory, context)
        live, end = proposal.live & taken, LANES * draws.shape[1]
        never = jnp.full((), jnp.inf, score.value.dtype)
        seen = Proposal(proposal.x, live), select(live, score, Score(never, never))
        of_lanes = jax.tree.map(
            lambda leaf: leaf[:end].reshape(*draws.shape[:2], *leaf.shape[1:]),
            (*seen, context.constraints.values),
        )

        def learn(lane: Lane, draws: Array, own: Proposal, score: Score, values: Array) -> Lane:
            told = with_limits(context, values)
            return lane.learn(own.replace(note=draws), score, scene, told)

        flown = Proposal(proposal.x, proposal.live & ~taken, who)
        flies, leader = memory.fireflies, Swarm(proposal.x, score).brightest
        heard, archive, verdict = memory.judge.learn(
            *take(seen, slice(end, None)), memory.archive, flies.relief, context
        )
        spent = of_lanes[0].live.sum(axis=1), memory.lanes.is_scouting, flown.live.sum()
        learnt = memory.replace(
            swarm=proposal.into(memory.swarm, score),
            best=select(rank.brighter(leader.score, memory.best.score), leader, memory.best),
            fireflies=flies.learn(flown, score, memory.archive, self.within, context),
            lanes=jax.vmap(learn)(memory.lanes, draws, *of_lanes),
            judge=heard,
            archive=archive,
            account=memory.account.charged(*spent, flies.leading),
        )
        return plan.move_on_if_due(key, learnt, verdict, self.within, scene, context)

    def info(self, memory: Memory) -> dict[str, Array]:
        return {"optima": memory.archive.wanted(self.within).sum(dtype=jnp.int32)}


def _scene(memory: Memory, context: Context) -> Scene:
    return Scene(memory.best, rounds_left(context), memory.swarm, memory.swarm)
