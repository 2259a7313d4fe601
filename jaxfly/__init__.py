"""Firefly optimisation in pure JAX."""

from jaxfly import parts, plot, problems
from jaxfly._algorithms import ALGORITHMS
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
from jaxfly._api.find import find_maxima, find_minima
from jaxfly._api.fit import Fit
from jaxfly._api.least_squares import least_squares
from jaxfly._api.minimize import maximize, minimize
from jaxfly._api.optima import Optima
from jaxfly._api.optimizer import Optimizer, OptimizerState
from jaxfly._api.result import Result
from jaxfly._core.variables import Box, Choice, Integer, Real
from jaxfly._execution.devices import use_all_cores
from jaxfly._interop.optax import as_optax
from jaxfly._interop.scipy import scipy_method
from jaxfly._search.history import History, Record
from jaxfly._search.saving import load_state, save_state
from jaxfly._search.state import Status

__version__ = "0.3.0"

__all__ = [
    "ALGORITHMS",
    "Box",
    "Choice",
    "Fit",
    "History",
    "Integer",
    "Optima",
    "Optimizer",
    "OptimizerState",
    "Real",
    "Record",
    "Result",
    "Status",
    "ad_ifa",
    "as_optax",
    "bbo",
    "cfa",
    "cma_es",
    "cr_fm_nes",
    "de",
    "e_fa",
    "fa",
    "find_maxima",
    "find_minima",
    "hybrid",
    "ifa",
    "l_shade",
    "least_squares",
    "lf_fa",
    "load_state",
    "ls_lf_fa",
    "maximize",
    "minimize",
    "nafa",
    "parts",
    "plot",
    "problems",
    "pso",
    "safa",
    "save_state",
    "scipy_method",
    "sfa",
    "smfa",
    "sqp",
    "use_all_cores",
    "vssfa",
    "wssfa",
]
