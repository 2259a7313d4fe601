"""Brajevic & Ignjatovic 2015."""

from collections.abc import Iterable
from typing import Any

from experiments import common
from experiments.render.cells import Claim, Entry, by_name, compare, grid, short

TITLE, RUNS = "Brajevic & Ignjatovic 2015", 100
STATISTICS = (("best", "min", 10), ("mean", "mean", 10), ("worst", "max", 10), ("std", "std", 3))


def _entries() -> list[Entry]:
    found, entries = by_name("brajevic2015", "table5"), []
    for paper in common.published("brajevic2015"):
        problem, algorithm = paper["problem"], paper["algorithm"]
        ours = found[problem, algorithm]
        cells: dict[str, Any] = {
            word: compare(ours["value"], name, paper[word], RUNS, paper["std"], digits)
            for word, name, digits in STATISTICS
        }
        cells["evaluations"] = [f"{ours['mean_nfev']:,} ({int(paper['evaluations']):,})"]
        cells["feasible runs"] = [str(ours["value"]["n"])]
        cells["runs within 1e-6"] = [str(ours["within"]["1e-06"])]
        entries += [Entry((short(problem), word), algorithm, *cell) for word, cell in cells.items()]
    return entries


def tables(*, printed: bool = False) -> dict[str, list[Entry]]:
    return {"Table 5.1": _entries()}


def claims() -> list[Claim]:
    ours = by_name("brajevic2015", "table5")
    paper = {(row["problem"], row["algorithm"]): row for row in common.published("brajevic2015")}
    means = {key: row["value"]["mean"][0] for key, row in ours.items()}
    designs = list(dict.fromkeys(problem for problem, _ in paper))
    return [
        Claim(
            "E-FA has a lower mean than FA",
            "designs",
            [means[p, "e-fa"] < means[p, "fa"] for p in designs],
            [float(paper[p, "e-fa"]["mean"]) < float(paper[p, "fa"]["mean"]) for p in designs],
        ),
        Claim(
            "Every run of it ends within 1e-6 of the optimum",
            "designs",
            [ours[p, "e-fa"]["within"]["1e-06"] == RUNS for p in designs],
            [
                float(paper[p, "e-fa"]["worst"]) / ours[p, "e-fa"]["f_opt"] < 1 + 1e-6
                for p in designs
            ],
        ),
        Claim(
            "It needs fewer evaluations than FA",
            "designs",
            [ours[p, "e-fa"]["mean_nfev"] < ours[p, "fa"]["mean_nfev"] for p in designs],
            [
                int(paper[p, "e-fa"]["evaluations"]) < int(paper[p, "fa"]["evaluations"])
                for p in designs
            ],
        ),
    ]


def table_1() -> str:
    return grid(["design", ""], _entries())


def solutions() -> str:
    def point(x: Iterable[Any]) -> str:
        return ", ".join(f"{float(value):.7g}" for value in x)

    ours = by_name("brajevic2015", "table5")
    rows = (
        [
            short(paper["problem"]),
            paper["algorithm"],
            point(ours[paper["problem"], paper["algorithm"]]["x"]),
            point(paper["x"].split()),
        ]
        for paper in common.published("brajevic2015")
    )
    return common.table(["design", "algorithm", "our best point", "the paper's"], rows)
