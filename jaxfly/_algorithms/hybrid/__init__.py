"""jaxfly's own algorithm, and its default."""

from jaxfly._algorithms.hybrid.algorithm import FRUGAL, Hybrid
from jaxfly._algorithms.hybrid.width import FEWEST
from jaxfly._core import checks
from jaxfly.parts import Algorithm


def hybrid(pop_size: int | None = None) -> Algorithm:
    """The default. It is built from SQP, CMA-ES and L-SHADE, and is not a firefly algorithm.

    It needs no settings, and is indifferent to the objective's scale and, short of huge boxes,
    to the variables' units. It plans for its budget, in evaluations or in generations, so give it
    one. A generation is one round: a batch of up to `pop_size` points that need not wait for each
    other. How it uses them depends on their number:

    - Frugal, the default on a CPU: `4 + 3 ln d` rows, of which it evaluates only those that it
      needs. Descents, a shrinking differential evolution and Gaussian clouds take turns.
    - Filled, for a `pop_size` or `workers` below `2.2 d + 12`: the same turns, but a descent tries
      several steps at once and measures slopes ahead, and spare rows move single coordinates.
    - Wide, from there on: many descents, a sweep of the coordinates and a Gaussian flock share
      every round. More rows buy more starts, whole Hessians and a larger flock.

    Without `pop_size`, `minimize` takes the number of `workers`, or on an accelerator up to 1,024
    rows, as the budget allows. `result.pop_size` tells which, and a state goes on at its own.

    Above 100 free variables it costs time linear in their number, at any width: limited-memory
    descents, and where differences say nothing a cloud with CR-FM-NES's shape.
    A discrete space of up to 10,000 points that fits the budget is enumerated, and the run ends.

    With `noisy=True` it recommends the mean of a cloud's path. The last 4% of the budget measures
    that point, as does every 25th generation before.
    """
    if pop_size is None:
        return Hybrid(0, FRUGAL)
    return Hybrid(checks.count("pop_size", pop_size, FEWEST))
