"""A run of `sqp`, which models the objective and each constraint."""

from typing import Self

from jax import Array

from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._algorithms.sqp import abreast, descent
from jaxfly._algorithms.sqp.state import LINE, Descent
from jaxfly._core.rank import Score
from jaxfly.parts import Context, Proposal

_HOPELESS = 1000  # promised gains, behind the best
_MOST_STEPS = 12  # per variable, counting five more


class Frugal(Kind):
    """It asks only for points that it is sure to need, and so mostly for one."""

    descent: Descent

    @classmethod
    def start(cls, x: Array, unit: Array, reach: Array | float, context: Context) -> Self:
        """Its first step is about `reach` units long."""
        return cls(descent.start(x, unit * reach, context))

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        return Proposal(*descent.propose(self.descent, rows, context))

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        learnt = descent.learn(self.descent, proposal.x, proposal.live, score, context)
        return self.replace(descent=learnt)

    def is_over(self, scene: Scene, context: Context) -> Array:
        now, best = self.descent, scene.best.score
        judged = (now.phase == LINE) & (now.count == 0) & (now.steps > 2) & (best.violation == 0)
        outclassed = judged & (now.terms[0] - best.value > _HOPELESS * self.pace)
        return now.is_over | outclassed | self.has_crawled

    @property
    def has_crawled(self) -> Array:
        """Whether it is still gaining after far more steps than a smooth basin takes."""
        return self.descent.steps > _MOST_STEPS * (len(self.descent.x) + 5)

    @property
    def record(self) -> Array:
        return self.descent.terms[..., 0]

    @property
    def pace(self) -> Array:
        return -self.descent.line.promise


class Abreast(Frugal):
    """It tries several lengths at once, and measures slopes where it expects to land."""

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        return Proposal(*abreast.propose(self.descent, rows, context))

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        learnt = abreast.learn(self.descent, proposal.x, proposal.live, score, context, self.steady)
        return self.replace(descent=learnt)

    @property
    def steady(self) -> bool:
        return False


class Lane(Abreast):
    """One of many that run side by side, which must never make an accelerator wait."""

    @property
    def steady(self) -> bool:
        return True
