"""Wang, Guo, Duan & Wang 2014, "A new improved firefly algorithm"."""

from jaxfly._algorithms.huang2018 import annealed_move
from jaxfly._core import checks
from jaxfly.parts import Algorithm, EvaluateOnce, TopExchange, levy_noise
from jaxfly.parts.schedules import Number


def ifa(
    pop_size: int = 50,
    *,
    alpha: Number = 0.5,
    beta0: Number = 1.0,
    beta_min: Number = 0.2,
    gamma: Number = 1.0,
    top_share: float = 0.25,
    levy_step: float = 1.0,
) -> Algorithm:
    """The improved firefly algorithm of Wang, Guo, Duan & Wang 2014.

    Before each generation, each of the brightest `top_share` picks a partner among them and makes

        x' = dimmer + (brighter - dimmer) / 1.618     or half way on a tie
        x' = x + levy_step / t^2 * Levy               if the partner is itself

    which replaces a random firefly if it is brighter. Then all move as in `safa`, with Levy noise.

    The paper's "move k towards l" is read as replacement. It gives no schedule for alpha, so that
    and `beta_min` are `safa`'s, as is evaluating once a generation.
    """
    n = checks.count("pop_size", pop_size, 2)
    share = checks.number("top_share", top_share, 0, 1)
    top = max(1, checks.count("top_share * pop_size", share * n // 1, 0))
    move = annealed_move(alpha, beta0, beta_min, gamma).replace(noise=levy_noise)
    return TopExchange(n, EvaluateOnce(n, move), top, checks.number("levy_step", levy_step, 0))
