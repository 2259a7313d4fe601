"""Whether a number of ours agrees with a published one, and whether it is near it."""

import math
from decimal import Decimal
from typing import NamedTuple

STANDARD_ERRORS = 3


class Estimate(NamedTuple):
    value: float
    error: float


class Verdict(NamedTuple):
    agrees: bool
    near: bool

    @property
    def marks(self) -> str:
        return ("✓" if self.agrees else "✗") + ("" if self.near else "†")


def judge(ours: Estimate, printed: str, their_error: float) -> Verdict:
    return Verdict(agrees(ours, printed, their_error), near(ours.value, float(printed)))


def near(ours: float, theirs: float) -> bool:
    """Within a factor of two. Only zero is near zero."""
    return theirs / 2 <= ours <= theirs * 2


def agrees(ours: Estimate, printed: str, their_error: float) -> bool:
    """Within three standard errors of the difference, plus half of the last printed digit."""
    rounding = 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent)
    allowed = STANDARD_ERRORS * math.hypot(ours.error, their_error) + rounding
    return abs(ours.value - float(printed)) <= allowed


def like_ours(ours: Estimate, our_runs: int, their_runs: int) -> float:
    """The paper's standard error where it gives no spread: ours, at its number of runs."""
    return ours.error * math.sqrt(our_runs / their_runs)


def rate_agrees(successes: int, runs: int, printed_percent: str, their_runs: int) -> bool:
    pooled = (successes + float(printed_percent) / 100 * their_runs) / (runs + their_runs)
    spread = 100 * math.sqrt(pooled * (1 - pooled))
    ours = Estimate(100 * successes / runs, spread / math.sqrt(runs))
    return agrees(ours, printed_percent, spread / math.sqrt(their_runs))


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    value = top.value / bottom.value
    return Estimate(value, math.hypot(top.error, value * bottom.error) / bottom.value)
