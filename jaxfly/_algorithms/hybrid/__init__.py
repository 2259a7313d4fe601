"""jaxfly's own algorithm, and its default."""

from jaxfly._algorithms.hybrid.stages import Hybrid
from jaxfly._core import checks
from jaxfly.parts import Algorithm


def hybrid(pop_size: int | None = None) -> Algorithm:
    """The default. It is built from SQP, CMA-ES and L-SHADE, and is not a firefly algorithm.

    It needs no settings, and is indifferent to the objective's scale and, short of huge boxes,
    to the variables' units. It plans for its budget, so give it one. Every generation evaluates
    up to `pop_size` points, by default `4 + 3 ln d`, for one of these stages:

    - A descent is a run of `sqp`, which models the objective and each constraint.
    - A probe of one batch tests whether the variables are separable.
    - A colony is a shrinking, self-adapting differential evolution, after L-SHADE.
    - A scout is a small Gaussian cloud that learns the landscape's shape, after CMA-ES.
    - A wide cloud is a scout with up to eight times the points, which sees past small hollows.

    A descent comes first, from `x0` if given. Colonies and wide clouds then take turns while there
    is room, a colony first if the problem is separable or constrained, and scouts use what is left.
    They follow equalities by an epsilon level. A descent finishes each one's result, and others
    start from random points while that pays. A stage that falls hopelessly behind ends early.

    Above 100 variables there are no descents, and the clouds keep a diagonal, not a matrix.
    A discrete space of up to 10,000 points that fits the budget is enumerated, and the run ends.

    With `noisy=True`, 60% of the budget searches as above, 36% averages a wide cloud's path, and
    the rest measures the recommended point, as does every 25th generation before.
    """
    return Hybrid(0 if pop_size is None else checks.count("pop_size", pop_size, 4))
