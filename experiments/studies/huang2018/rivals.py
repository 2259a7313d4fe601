"""The seven algorithms on equal terms: one attraction, and a step that is a share of the box."""

import jaxfly
from jaxfly import parts

# As printed, attraction vanishes in 30 dimensions. The working form is the default of `smfa`.
ATTRACTIONS = {
    "printed": {"beta_min": 0.0, "gamma": 1.0},
    "working": {"beta_min": 0.2, "gamma": parts.OfWidth(1.0, power=-2.0)},
}
WISE_FLOOR = 0.04 / 0.5  # of the starting step, as in `wssfa`'s defaults


def level(pop_size: int = 20, *, kind: str, share: float, attraction: str) -> parts.Algorithm:
    floor = {"alpha_min": WISE_FLOOR * share} if kind == "wssfa" else {}
    algorithm = getattr(jaxfly, kind)(pop_size, alpha=share, **ATTRACTIONS[attraction], **floor)
    return algorithm.replace(move=algorithm.move.replace(box_scaled=True))
