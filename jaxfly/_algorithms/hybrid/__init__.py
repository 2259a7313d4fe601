"""jaxfly's own algorithm, and its default."""

from jaxfly._algorithms.hybrid.stages import Hybrid
from jaxfly._core import checks
from jaxfly.parts import Algorithm


def hybrid(pop_size: int | None = None) -> Algorithm:
    """The default: shaped local search, a shrinking firefly colony and restarts.

    It needs no settings, and is indifferent to the box's units and to shifting or scaling the
    objective. It plans for its budget, so give it one. Every generation evaluates `pop_size`
    points, by default `4 + 3 ln d`, for one of these stages:

    - A probe of one batch tests whether the variables are separable.
    - A scout is a small Gaussian cloud that learns the landscape's shape, as CMA-ES does.
    - A colony moves `x += pull * (bright - x + a - b)` on some coordinates, for members `a` and
      `b`. It keeps what is no worse, adapts and shrinks, as L-SHADE does. A scout then polishes.
    - A wide cloud is a scout with up to eight times the points, which sees past small hollows.

    One scout comes first. Colonies and wide clouds then take turns while there is room, a colony
    first if the problem is separable or constrained, and scouts restart with what is left. A
    stage that falls hopelessly behind the best point ends early. Above 100 variables the clouds
    keep a diagonal, not a matrix.
    """
    return Hybrid(0 if pop_size is None else checks.count("pop_size", pop_size, 4))
