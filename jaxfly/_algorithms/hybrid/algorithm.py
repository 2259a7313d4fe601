"""`hybrid` as an `Algorithm`: it picks a schedule, and under noise measures its answer."""

from types import ModuleType

from jax import Array

from jaxfly._algorithms.hybrid import averaging, large, narrow, wide
from jaxfly._algorithms.hybrid.kinds.cloud import MOST_VARIABLES_WITH_MATRIX
from jaxfly._algorithms.sqp import Descending
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import select, static
from jaxfly.parts import Context, Proposal

FRUGAL, FILLED, WIDE = "frugal", "filled", "wide"
Memory = narrow.Memory | wide.Memory | large.Memory


class Hybrid(Descending):
    """See `jaxfly.hybrid`. With no `schedule` its batches are full, by whichever suits them."""

    schedule: str | None = static(default=None)
    takes_turns: bool = static(default=False)  # whatever the size, as older states' runs do

    @property
    def ignores_fixed(self) -> bool:
        return True

    def stored(self, dim: int) -> int:
        # Studies split their runs by this number, so changing it would orphan stored results.
        matrix = dim**2 if dim <= MOST_VARIABLES_WITH_MATRIX else 0
        return (self.pop_size + sum(narrow.capacities(self.pop_size, dim))) * (dim + 2) + matrix

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        if is_large(len(context.lower)) and not self.takes_turns:
            return large.start(key, swarm, context, fills=self.schedule != FRUGAL)
        schedule = self.schedule or (WIDE if wide.has_room(*swarm.x.shape) else FILLED)
        if schedule == WIDE:
            return wide.start(swarm, context)
        return narrow.start(swarm, context, fills=schedule == FILLED)

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        proposal = _schedule_of(memory).propose(key, memory, context)
        if not context.noisy:
            return proposal
        measuring = averaging.is_measuring(context)
        x = select(
            measuring, averaging.recommendation(memory.average, memory.best)[None], proposal.x
        )
        return proposal.replace(x=x, live=proposal.live | measuring, recommends=measuring)

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        learnt = _schedule_of(memory).update(key, memory, proposal, score, context)
        if proposal.recommends is None:
            return learnt
        average = averaging.measured(memory.average, Swarm(proposal.x, score), memory.best, context)
        return select(proposal.recommends, memory.replace(average=average), learnt)

    def is_finished(self, memory: Memory) -> Array | bool:
        return _schedule_of(memory).is_finished(memory)

    def info(self, memory: Memory) -> dict[str, Array]:
        return _schedule_of(memory).info(memory)


def is_large(dim: int) -> bool:
    return dim > MOST_VARIABLES_WITH_MATRIX


def _schedule_of(memory: Memory) -> ModuleType:
    """A run goes on as it began, whatever would be chosen for it now."""
    return {narrow.Memory: narrow, wide.Memory: wide, large.Memory: large}[type(memory)]
