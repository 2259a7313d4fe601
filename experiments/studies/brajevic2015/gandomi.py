"""The FA of Gandomi, Yang & Alavi 2011, at the settings that Brajevic & Ignjatovic report."""

import jaxfly
from jaxfly import parts


def firefly(pop_size: int = 25) -> parts.Algorithm:
    alpha = parts.Cooling(start=0.5, shrink=0.01 / 0.5)
    return jaxfly.safa(pop_size, alpha=alpha, gamma=parts.OfWidth(1.0, power=-1.0))
