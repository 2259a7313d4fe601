"""Every algorithm by name."""

from collections.abc import Callable
from typing import Any

from jaxfly._algorithms.baselines import bbo, de, pso
from jaxfly._algorithms.brajevic2015 import e_fa
from jaxfly._algorithms.cma_es import cma_es
from jaxfly._algorithms.cr_fm_nes import cr_fm_nes
from jaxfly._algorithms.huang2018 import cfa, nafa, safa, sfa, smfa, vssfa, wssfa
from jaxfly._algorithms.hybrid import hybrid
from jaxfly._algorithms.l_shade import l_shade
from jaxfly._algorithms.sqp import sqp
from jaxfly._algorithms.wang2014 import ifa
from jaxfly._algorithms.wu2020 import ad_ifa, fa, lf_fa, ls_lf_fa
from jaxfly._core import checks
from jaxfly.parts import Algorithm

RECIPES: dict[str, Callable[..., Algorithm]] = {
    recipe.__name__.replace("_", "-"): recipe
    for recipe in (
        *(hybrid, fa, lf_fa, ls_lf_fa, ad_ifa, e_fa),
        *(smfa, sfa, safa, cfa, wssfa, vssfa, nafa),
        *(ifa, de, pso, bbo, sqp, cma_es, l_shade, cr_fm_nes),
    )
}

ALGORITHMS = tuple(RECIPES)
"""The names that `algorithm=` takes. Each has a constructor, with `_` for `-`."""


def as_algorithm(algorithm: Any) -> Algorithm:
    if isinstance(algorithm, str):
        return RECIPES[checks.known_name("algorithm", algorithm, RECIPES)]()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(
            "algorithm must be a name such as 'ad-ifa' or a value such as jaxfly.ad_ifa(), "
            f"with the parentheses; got {algorithm!r}."
        )
    return algorithm
