"""Our results beside the four papers'. A cell reads "ours (paper)" and its verdict."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from experiments import common
from experiments.render.verdict import Estimate, agrees, like_ours, rate_agrees, ratio


class Entry(NamedTuple):
    row: tuple[str, ...]
    column: str
    text: str
    verdict: bool | None  # None where there is nothing to compare


@functools.cache
def _ours(paper: str) -> dict[tuple[str, int | None, str], dict[str, Any]]:
    rows = common.load(paper)["rows"]
    return {(r["problem"], dim, r["algorithm"]): r for r in rows for dim in (r["dim"], None)}


def _short(problem: str) -> str:
    return problem.partition("/")[2]


def _grid(header: list[str], entries: Iterable[Entry]) -> str:
    rows: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row, column, text, verdict in entries:
        rows[row][column] = text + {True: " ✓", False: " ✗", None: ""}[verdict]
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = ([*row, *(cells.get(column, "") for column in columns)] for row, cells in rows.items())
    return common.table([*header, *columns], lines)


def _compare(
    sample: dict[str, Any], name: str, printed: str, runs: int, std: str, digits: int
) -> tuple[str, bool]:
    ours = Estimate(*sample[name])
    theirs = float(std) / math.sqrt(runs) if name == "mean" else like_ours(ours, sample["n"], runs)
    return f"{ours.value:.{digits}g} ({float(printed):.{digits}g})", agrees(ours, printed, theirs)


def _generations(table: str) -> list[Entry]:
    published = {
        (row["problem"], int(row["dim"]), row["algorithm"]): row
        for row in common.published("wu2020_generations")
    }
    entries = []
    for ours in sorted(common.load("wu2020")["rows"], key=lambda row: row["dim"]):
        if not ours["study"].startswith(f"table{table}"):
            continue
        sample, verdict = ours["generations"], None
        text = _rate_and_count(100 * sample["n"] / ours["runs"], sample.get("mean", [0])[0])
        if paper := published.get((ours["problem"], ours["dim"], ours["algorithm"])):
            percent = paper["success_percent"]
            text += f" ({_rate_and_count(float(percent), float(paper['generations']))})"
            verdict = rate_agrees(sample["n"], ours["runs"], percent, 50)
            if sample["n"] > 1 and float(percent):
                mean = Estimate(*sample["mean"])
                verdict &= agrees(
                    mean, paper["generations"], like_ours(mean, sample["n"], int(percent) // 2)
                )
        row = (_short(ours["problem"]), str(ours["dim"]), str(ours["runs"]))
        entries.append(Entry(row, ours["algorithm"], text, verdict))
    return entries


def _rate_and_count(percent: float, generations: float) -> str:
    count = f"{generations:,.0f}"
    return count if percent == 100 else f"{percent:.0f}%" + (f" {count}" if percent else "")


def _wu_designs() -> list[Entry]:
    return [
        Entry(
            (_short(paper["problem"]), word),
            paper["algorithm"],
            *_compare(
                _ours("wu2020")[paper["problem"], None, paper["algorithm"]]["value"],
                name,
                paper[word],
                50,
                paper["std"],
                5,
            ),
        )
        for paper in common.published("wu2020_designs")
        for word, name in (("mean", "mean"), ("best", "min"), ("std", "std"))
    ]


def _brajevic() -> list[Entry]:
    entries = []
    for paper in common.published("brajevic2015"):
        ours, problem = (
            _ours("brajevic2015")[paper["problem"], None, paper["algorithm"]],
            _short(paper["problem"]),
        )
        for word, name, digits in (
            ("best", "min", 10),
            ("mean", "mean", 10),
            ("worst", "max", 10),
            ("std", "std", 3),
        ):
            compared = _compare(ours["value"], name, paper[word], 100, paper["std"], digits)
            entries.append(Entry((problem, word), paper["algorithm"], *compared))
        facts = {
            "evaluations": f"{ours['mean_nfev']:,} ({int(paper['evaluations']):,})",
            "feasible runs": str(ours["value"]["n"]),
            "runs within 1e-6": str(ours["within"]["1e-06"]),
        }
        entries += [
            Entry((problem, word), paper["algorithm"], text, None) for word, text in facts.items()
        ]
    return entries


def _huang(name: str) -> list[Entry]:
    entries = []
    for paper in common.published("huang2018"):
        ours = _ours("huang2018")[paper["problem"], None, paper["algorithm"]]
        sample = ours["peaks"][paper["peak"]] if paper["peak"] else ours["value"]
        row = (f"{_short(paper['problem'])} {paper['peak']}".strip(),)
        entries.append(
            Entry(
                row, paper["algorithm"], *_compare(sample, name, paper[name], 100, paper["std"], 2)
            )
        )
    return entries


def _wang(name: str, column: str) -> list[Entry]:
    rows, entries = common.published("wang2014"), []
    unit = {row["problem"]: row["algorithm"] for row in rows if row[column] == "1.00"}
    for paper in rows:
        problem, algorithm = paper["problem"], paper["algorithm"]
        top, bottom = (
            Estimate(*_ours("wang2014")[problem, None, a]["value"][name])
            for a in (algorithm, unit[problem])
        )
        text, verdict = "1", None
        if algorithm != unit[problem]:
            ours = ratio(top, bottom) if bottom.value else Estimate(math.nan, 0)
            text, verdict = (
                f"{ours.value:.3g} ({float(paper[column]):g})",
                agrees(ours, paper[column], ours.error),
            )
        entries.append(Entry((_short(problem),), algorithm, text, verdict))
    return entries


_TABLES = {
    ("Wu et al. 2020", "2"): lambda: _generations("2"),
    ("Wu et al. 2020", "3"): _wu_designs,
    ("Wu et al. 2020", "5"): lambda: _generations("5"),
    ("Brajevic & Ignjatovic 2015", "5.1"): _brajevic,
    ("Huang et al. 2018", "2"): lambda: _huang("mean"),
    ("Huang et al. 2018", "3"): lambda: _huang("std"),
    ("Wang et al. 2014", "II"): lambda: _wang("mean", "mean_ratio"),
    ("Wang et al. 2014", "III"): lambda: _wang("min", "best_ratio"),
}


def counts() -> str:
    by_paper: dict[str, dict[str, list[bool]]] = defaultdict(dict)
    for (paper, table), make in _TABLES.items():
        by_paper[paper][table] = [entry.verdict for entry in make() if entry.verdict is not None]
    rows = []
    for paper, tables in by_paper.items():
        every = [verdict for verdicts in tables.values() for verdict in verdicts]
        detail = "; ".join(f"Table {name}: {sum(v)} of {len(v)}" for name, v in tables.items())
        rows.append([paper, f"{sum(every)} of {len(every)}", detail])
    return common.table(["paper", "cells that agree", "by table"], rows)


def wu_table_2() -> str:
    return _grid(["function", "d", "runs"], _generations("2"))


def wu_table_5() -> str:
    return _grid(["function", "d", "runs"], _generations("5"))


def wu_table_3() -> str:
    return _grid(["design", ""], _wu_designs())


def wu_time_left() -> str:
    """From the measured cost per generation, and the paper's counts where we made no runs."""
    rows, spent, made = common.load("wu2020")["rows"], defaultdict(float), defaultdict(float)
    left: dict[str, float] = defaultdict(float)
    for row in rows:
        left[row["study"]] += row["seconds"] * (50 / row["runs"] - 1)
        spent[row["dim"], row["algorithm"]] += row["seconds"]
        made[row["dim"], row["algorithm"]] += row["runs"] * row["mean_nit"]
    caps = {row["dim"]: row["cap"] for row in rows if "cap" in row}
    for paper in common.published("wu2020_generations"):
        dim, share = int(paper["dim"]), float(paper["success_percent"]) / 100
        if paper["table"] == "5" and (paper["problem"], dim, "fa") not in _ours("wu2020"):
            generations = 50 * (share * float(paper["generations"]) + (1 - share) * caps[dim])
            for name in [paper["algorithm"], *["ad-ifa"] * (paper["algorithm"] == "ls-lf-fa")]:
                left["table5_high"] += generations * spent[dim, name] / made[dim, name]
    runs = {row["study"]: row["runs"] for row in rows}
    lines = (
        [f"`{name}.toml`", runs.get(name, 0), f"{time / 3600:.1f} h" if time else "none"]
        for name, time in left.items()
    )
    return common.table(["study", "runs made, of 50", "estimated time for the rest"], lines)


def brajevic_table_1() -> str:
    return _grid(["design", ""], _brajevic())


def brajevic_solutions() -> str:
    def point(x: Iterable[Any]) -> str:
        return ", ".join(f"{float(value):.7g}" for value in x)

    rows = (
        [
            _short(p["problem"]),
            p["algorithm"],
            point(_ours("brajevic2015")[p["problem"], None, p["algorithm"]]["x"]),
            point(p["x"].split()),
        ]
        for p in common.published("brajevic2015")
    )
    return common.table(["design", "algorithm", "our best point", "the paper's"], rows)


def huang_table_2() -> str:
    return _grid(["function"], _huang("mean"))


def huang_table_3() -> str:
    return _grid(["function"], _huang("std"))


def wang_table_2() -> str:
    return _grid(["function"], _wang("mean", "mean_ratio"))


def wang_table_3() -> str:
    return _grid(["function"], _wang("min", "best_ratio"))


def _readings(name: str) -> str:
    rows = sorted(common.load(f"readings_{name}")["rows"], key=lambda row: row["decades"])
    choices = list(rows[0])[: list(rows[0]).index("decades")]
    lines = ([*(row[choice] for choice in choices), f"{row['decades']:.2f}"] for row in rows)
    return common.table([*choices, "decades from the paper"], lines)


def smfa_readings() -> str:
    return _readings("smfa")


def ifa_readings() -> str:
    return _readings("ifa")
