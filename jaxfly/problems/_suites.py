"""The papers' suites: which function, on which box, with which optimum."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jaxfly._core.variables import Choice, Integer, Real
from jaxfly.problems import _designs as design
from jaxfly.problems import _functions as f
from jaxfly.problems import _planar as planar


class Entry(NamedTuple):
    """With `usual_dim`, `bounds` is one variable's and any dimension works."""

    paper_id: str
    fun: Callable[..., Any]
    bounds: list[Any]
    f_opt: float = 0.0
    usual_dim: int | None = None
    f_opt_per_variable: float = 0.0
    constraints: Callable[..., Any] | None = None
    sense: Literal["min", "max"] = "min"
    least_dim: int = 1


def _square(reach: float) -> list[tuple[float, float]]:
    return [(-reach, reach)] * 2


def _cube(paper_id: str, fun: Callable[..., Any], reach: float, dim: int, **more: Any) -> Entry:
    return Entry(paper_id, fun, [(-reach, reach)], usual_dim=dim, **more)


def _peak(paper_id: str, fun: Callable[..., Any], reach: float, f_opt: float) -> Entry:
    return Entry(paper_id, fun, _square(reach), f_opt, sense="max")


def _by_function_name(*entries: Entry) -> dict[str, Entry]:
    return {entry.fun.__name__: entry for entry in entries}


_WU = _by_function_name(
    Entry("f1", planar.cross_in_tray, _square(10.0), -2.062611870822737),
    Entry("f2", planar.schaffer2, _square(100.0)),
    Entry("f3", planar.bohachevsky2, _square(100.0)),
    Entry("f4", planar.six_hump_camel, [(-3.0, 3.0), (-2.0, 2.0)], -1.0316284534898774),
    _cube("f5", f.ackley, 32.0, 8),
    _cube("f6", f.rotated_hyper_ellipsoid, 65.536, 8),
    _cube("f7", f.sum_of_powers, 1.0, 8),
    Entry("f8", f.zakharov, [(-5.0, 10.0)], usual_dim=8),
    _cube("f9", f.tablet, 1.0, 8),
    Entry("f10", planar.drop_wave, _square(5.12), -1.0),
    Entry("f11", planar.eggholder, _square(512.0), -959.6406627208509),
    Entry("f12", planar.matyas, _square(10.0)),
    Entry("f13", planar.holder_table, _square(10.0), -19.208502567886732),
    _cube("f14", f.rastrigin, 5.12, 2),
    Entry("f15", planar.shubert, _square(5.12), -186.73090883102384),
    Entry("f16", planar.bohachevsky1, _square(100.0)),
    Entry("f17", planar.bohachevsky3, _square(100.0)),
    Entry("f18", planar.booth, _square(10.0)),
    Entry("f19", planar.mccormick, [(-1.5, 4.0), (-3.0, 4.0)], -1.9132229549810364),
    Entry("f20", planar.three_hump_camel, _square(5.0)),
    Entry("f21", planar.michalewicz, [(0.0, math.pi)] * 2, -1.8013034100985525),
    Entry("f22", planar.goldstein_price, _square(2.0), 3.0),
    _cube("f23", f.levy, 10.0, 8),
    _cube("f24", f.sphere, 5.12, 8),
    _cube("f25", f.sum_squares, 10.0, 8),
    _cube("f26", f.styblinski_tang, 5.0, 8, f_opt_per_variable=-39.16616570377141),
    _cube("f27", f.step, 100.0, 8),
    _cube("f28", f.griewank, 60.0, 8),
    _cube("f29", f.generalized_schaffer, 100.0, 8),
) | {
    "sphere_wide": _cube("fig1a", f.sphere, 100.0, 10),
    "schwefel_1_2": _cube("fig1b", f.schwefel_1_2, 100.0, 10),
}

_PLATE_GAUGES = Choice(tuple(0.0625 * sixteenths for sixteenths in range(1, 100)))
_VESSEL = Entry(
    "case3",
    design.vessel,
    [(0.0625, 6.1875)] * 2 + [(10.0, 200.0)] * 2,
    5885.332773616457,
    constraints=design.vessel_limits,
)
_TRUSS = Entry(
    "case4", design.truss, [(0.0, 1.0)] * 2, 263.8958433764684, constraints=design.truss_limits
)
_WELDED_BEAM = Entry(
    "case6",
    design.welded_beam,
    [(0.1, 2.0), (0.1, 10.0), (0.1, 10.0), (0.1, 2.0)],
    1.724852308597365,
    constraints=design.welded_beam_limits,
)
_WU_DESIGNS = {
    "cantilever": Entry(
        "case1",
        design.cantilever,
        [(0.01, 100.0)] * 5,
        1.3399563605990747,
        constraints=design.cantilever_limits,
    ),
    "corrugated_bulkhead": Entry(
        "case2",
        design.bulkhead,
        [(0.0, 100.0)] * 3 + [(0.0, 5.0)],
        6.842958010080774,
        constraints=design.bulkhead_limits,
    ),
    "pressure_vessel": _VESSEL,
    "pressure_vessel_discrete": _VESSEL._replace(
        bounds=[_PLATE_GAUGES] * 2 + [Real(10.0, 200.0)] * 2, f_opt=6059.714335048436
    ),
    "three_bar_truss_wu": _TRUSS._replace(fun=design.truss_as_printed, f_opt=200 * math.sqrt(2)),
    "three_bar_truss": _TRUSS,
    "tubular_column": Entry(
        "case5",
        design.column,
        [(2.0, 14.0), (0.2, 0.8)],
        26.499496891515463,
        constraints=design.column_limits,
    ),
    "welded_beam": _WELDED_BEAM,
}

_BRAJEVIC = {
    "welded_beam": _WELDED_BEAM._replace(paper_id="table5.2"),
    "concrete_beam": Entry(
        "table5.3",
        design.concrete_beam,
        [Choice(design.BAR_AREAS), Integer(28, 40), Real(5.0, 10.0)],
        359.208,
        constraints=design.concrete_beam_limits,
    ),
    "helical_spring": Entry(
        "table5.4",
        design.spring,
        [Choice(design.WIRE_DIAMETERS), Real(0.6, 3.0), Integer(1, 70)],
        2.6585591659696006,
        constraints=design.spring_limits,
    ),
    "stepped_cantilever": Entry(
        "table5.5",
        design.stepped_cantilever,
        [Integer(1, 5), Integer(30, 65)]
        + [Choice((2.4, 2.6, 2.8, 3.1)), Choice((45.0, 50.0, 55.0, 60.0))] * 2
        + [Real(1.0, 5.0), Real(30.0, 65.0)] * 2,
        64578.19401693747,
        constraints=design.stepped_cantilever_limits,
    ),
}

_HUANG = _by_function_name(
    _peak("f1", planar.equal_peaks, 5.0, 2.4261226388505337),
    _peak("f2", planar.four_peaks, 5.0, 2.0000002250707802),
    _peak("f3", planar.neg_rastrigin, 2.048, 0.0),
    _peak("f4", planar.neg_easom, 20.0, 1.0),
    _peak("f5", planar.floor_sum, 5.12, 10.0),
    _peak("f6", planar.neg_mishra6, 10.0, 2.2839498384747587),
    _peak("f7", planar.neg_styblinski_tang, 5.0, 358.3323314075428),
    _peak("f8", planar.neg_shubert, 10.0, 186.73090883102384),
    _cube("f9", f.sphere, 100.0, 30),
    _cube("f10", f.schwefel_2_22, 10.0, 30),
    _cube("f11", f.shifted_abs, 10.0, 30),
    _cube("f12", f.schwefel_2_26, 500.0, 30, f_opt_per_variable=1.272756629373e-5),
    _cube("f13", f.rastrigin, 5.12, 30),
    _cube("f14", f.abs_gaussian, 1.0, 30),
    _cube("f15", f.exponential, 1.0, 30, f_opt=-1.0),
)

_WANG = _by_function_name(
    _cube("F01", f.ackley, 30.0, 20),
    _cube("F02", f.fletcher_powell, math.pi, 20),
    _cube("F03", f.griewank, 600.0, 20),
    _cube("F04", f.quartic, 1.28, 20),
    _cube("F05", f.rastrigin, 5.12, 20),
    _cube("F06", f.rosenbrock, 2.048, 20, least_dim=2),
    _cube("F07", f.schwefel_1_2, 65.536, 20),
    _cube("F08", f.schwefel_2_22, 10.0, 20),
    _cube("F09", f.sphere, 5.12, 20),
    _cube("F10", f.step, 100.0, 20),
    _cube("F04", f.quartic_noisy, 1.28, 20),
    _cube("F10", f.step_de_jong, 5.12, 20),
)

ENTRIES = {
    f"{suite}/{name}": entry
    for suite, entries in {
        "wu2020": _WU,
        "wu2020-design": _WU_DESIGNS,
        "brajevic2015": _BRAJEVIC,
        "huang2018": _HUANG,
        "wang2014": _WANG,
    }.items()
    for name, entry in entries.items()
}
