"""The report as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from jaxfly import plot
from jaxfly.plot._axes import matplotlib_module
from jaxfly.studies._results import CellResults, Results
from jaxfly.studies._tables import METHOD, Table


def page(results: Results, tables: Sequence[Table], ranking: Table | None) -> str:
    """`tables` has one for each problem. Without matplotlib the page says how to get the plots."""
    groups = list(results.by_problem().values())
    try:
        overview, pictures, notice = _overview(groups), [_problem(cells) for cells in groups], None
    except ImportError as error:
        overview, pictures, notice = None, [""] * len(groups), str(error)
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True, trim_blocks=True).render(
        results=results,
        sections=list(zip(tables, pictures, strict=True)),
        ranking=ranking,
        overview=overview,
        notice=notice,
        method=METHOD,
    )


def _problem(cells: Sequence[CellResults]) -> str:
    figure = _figure(10.5, 3.6)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    labelled, f_opt = {cell.algorithm: cell for cell in cells}, cells[0].settings["f_opt"]
    plot.convergence(labelled, left, f_opt=f_opt)
    plot.boxes(labelled, right, f_opt=f_opt)
    return _embedded(figure)


def _overview(groups: list[list[CellResults]]) -> str | None:
    """The ECDF over the problems that every algorithm ran, down to the loosest target."""
    labels = list(dict.fromkeys(cell.algorithm for cells in groups for cell in cells))
    usable = [
        cells for cells in groups if len(cells) == len(labels) and np.isfinite(_optimum(cells))
    ]
    if not usable:
        return None
    cells = [cell for group in usable for cell in group]
    optima = [_optimum(group) for group in usable]
    margins = [
        abs(cell.settings["target"] - optimum)
        for group, optimum in zip(usable, optima, strict=True)
        for cell in group
        if cell.settings["target"] is not None
    ]
    tightest = max([1e-8, *margins])
    figure = _figure(7, 3.8)
    plot.ecdf(
        {label: [cell for cell in cells if cell.algorithm == label] for label in labels},
        figure.subplots(),
        f_opt=optima,
        tolerances=np.geomspace(max(1e2, tightest), tightest, 51).tolist(),
    ).set_title(
        f"51 targets from {max(1e2, tightest):.2g} to {tightest:.2g} off the optimum", size=10
    )
    return _embedded(figure)


def _optimum(cells: Sequence[CellResults]) -> float:
    """The known optimum, or else the best that any run found."""
    sign, known = cells[0].sign, cells[0].settings["f_opt"]
    found = min(np.min(sign * cell.fun[cell.feasible], initial=np.inf) for cell in cells)
    return sign * float(found) if known is None else known


def _figure(width: float, height: float) -> Any:
    return matplotlib_module("figure").Figure(figsize=(width, height), layout="constrained")


def _embedded(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
