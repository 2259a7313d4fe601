"""A minute's worth of Wu et al. 2020, beside the paper's numbers."""

from collections.abc import Sequence
from pathlib import Path

from jaxfly.studies._results import CellResults
from jaxfly.studies._tables import Table, summary

FILE = Path(__file__).with_name("showcase.toml")
ALGORITHMS = ("fa", "lf-fa", "ls-lf-fa", "ad-ifa")
PUBLISHED = {
    "wu2020-design/cantilever": ("mean", (8.72, 4.91, 1.95, 1.54)),
    "wu2020/bohachevsky2": ("gens", (1311, 4658, 333, 177)),
    "wu2020/sum_of_powers": ("gens", (125, 4460, 413, 223)),
}


def beside_paper(cells: Sequence[CellResults]) -> Table:
    measure, published = PUBLISHED[cells[0].problem]
    others = ("best", "std") if measure == "mean" else ()
    table = summary(cells)
    counts = (name for name in ("success", "feasible") if name in table.header)
    table = table.only("algorithm", *counts, "evals", *others, measure)
    return table.with_column(f"paper's {measure}", (f"{number:,}" for number in published))
