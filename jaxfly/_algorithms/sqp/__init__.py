"""Sequential quadratic programming from differences."""

from typing import Self

from jax import Array

from jaxfly._algorithms.cma_es.cloud import usual_population
from jaxfly._algorithms.sqp import descent
from jaxfly._algorithms.sqp.state import Descent
from jaxfly._core import checks
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node
from jaxfly.parts import Algorithm, Context, Proposal


class Descending(Algorithm):
    """What `sqp` and `hybrid` share. A `pop_size` of 0 stands for the default."""

    @property
    def sees_constraints(self) -> bool:
        return True

    @property
    def branches(self) -> bool:
        return True

    def for_dimension(self, dim: int) -> Self:
        return self.replace(pop_size=self.pop_size or usual_population(dim))


class Memory(Node):
    swarm: Swarm
    descent: Descent


class Sqp(Descending):
    """See `jaxfly.sqp`."""

    def stored(self, dim: int) -> int:
        return super().stored(dim) + dim**2

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        return Memory(swarm, descent.opening(swarm, context))

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        return Proposal(*descent.propose(memory.descent, self.pop_size, context))

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        learnt = descent.learn(memory.descent, proposal.x, proposal.live, score, context)
        return Memory(proposal.into(memory.swarm, score), learnt)

    def is_finished(self, memory: Memory) -> Array:
        return memory.descent.is_over


def sqp(pop_size: int | None = None) -> Algorithm:
    """Sequential quadratic programming without derivatives: a local method for smooth problems.

    From `x0`, or from the best of the first swarm, it takes differences of the objective `f` and
    of each constraint `c`, `pop_size` points at a time, and steps by the `p` that solves

        minimise  grad f . p + p . B p / 2    within the bounds and  c + grad c . p <= 0

    `B` is BFGS's estimate of the Lagrangian's Hessian. A line search on `f` plus priced violations
    accepts the step, and bends it along curved constraints. Differences are forward until they
    stop giving a step, and then of second order. Discrete variables are held still.

    The run ends with `Status.FINISHED` at a local optimum, and also where it can find no step: on
    a kink, a plateau, noise or NaN. Use `runs` for many starts, or `hybrid`, which does both.
    It holds a `d` by `d` matrix.

    Examples:
        >>> result = jaxfly.minimize(
        ...     lambda x: x[0] + x[1], [(-2, 2)] * 2, x0=[1, 0],
        ...     constraints=lambda x: x @ x - 2, algorithm="sqp",
        ... )
        >>> print(result.x.round(2), result.nfev < 100)
        [-1. -1.] True
    """
    return Sqp(0 if pop_size is None else checks.count("pop_size", pop_size, 2))
