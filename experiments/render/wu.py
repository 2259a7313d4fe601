"""Wu et al. 2020."""

import math
from collections.abc import Callable, Iterable

from experiments import common
from experiments.render.cells import (
    Claim,
    Entry,
    Row,
    by_name,
    compare,
    grid,
    results,
    short,
    tallies,
)
from experiments.render.verdict import Estimate, Verdict, agrees, like_ours, near, rate_agrees

TITLE, RUNS = "Wu et al. 2020", 50
TABLE_2 = ("table2_low", "table2_high")
TABLE_5_LOW = ("table5_d2", "table5_d8")
ROUNDED = ("table5_inferred", "table5_inferred_high")
ALGORITHMS = ("fa", "lf-fa", "ls-lf-fa", "ad-ifa")


def _published() -> dict[tuple[str, int, str], dict[str, str]]:
    rows = common.published("wu2020_generations")
    return {(row["problem"], int(row["dim"]), row["algorithm"]): row for row in rows}


def _our_effort(row: Row) -> tuple[float, float]:
    """The percentage of runs that succeeded, and their mean generations."""
    return 100 * row["generations"]["n"] / row["runs"], row["generations"].get("mean", [0])[0]


def _their_effort(row: dict[str, str]) -> tuple[float, float]:
    percent = float(row["success_percent"])
    return percent, float(row["generations"]) if percent else 0


def _in_words(percent: float, generations: float) -> str:
    count = f"{generations:,.0f}"
    return count if percent == 100 else f"{percent:.0f}%" + (f" {count}" if percent else "")


def _verdict(ours: Row, paper: dict[str, str]) -> Verdict:
    sample, percent = ours["generations"], paper["success_percent"]
    same = rate_agrees(sample["n"], ours["runs"], percent, RUNS)
    if sample["n"] > 1 and float(percent):
        mean = Estimate(*sample["mean"])
        their_error = like_ours(mean, sample["n"], int(percent) * RUNS // 100)
        same &= agrees(mean, paper["generations"], their_error)
    return Verdict(same, all(map(near, _our_effort(ours), _their_effort(paper))))


def _generations(*studies: str) -> list[Entry]:
    published, entries = _published(), []
    for (problem, dim, algorithm), ours in results("wu2020", *studies).items():
        row = (short(problem), str(dim), str(ours["runs"]))
        text, verdict = _in_words(*_our_effort(ours)), None
        if paper := published.get((problem, dim, algorithm)):
            text, verdict = f"{text} ({_in_words(*_their_effort(paper))})", _verdict(ours, paper)
        entries.append(Entry(row, algorithm, text, verdict))
    return entries


def _designs(*studies: str) -> list[Entry]:
    found = by_name("wu2020", *studies)
    return [
        Entry(
            (short(paper["problem"]), word),
            paper["algorithm"],
            *compare(ours["value"], name, paper[word], RUNS, paper["std"], 5),
        )
        for paper in common.published("wu2020_designs")
        if (ours := found.get((paper["problem"], paper["algorithm"])))
        for word, name in (("mean", "mean"), ("best", "min"), ("std", "std"))
    ]


def tables(*, printed: bool = False) -> dict[str, list[Entry]]:
    return {
        "Table 2": _generations(*TABLE_2),
        "Table 3": _designs("table3", *(() if printed else ("table3_inferred",))),
        "Table 5": _generations(*TABLE_5_LOW, "table5_high", *(() if printed else ROUNDED)),
    }


def _leads(
    efforts: Callable[[tuple[str, int, str]], tuple[float, float]],
    cases: Iterable[tuple[str, int]],
    leader: str,
    rivals: Iterable[str],
) -> list[bool]:
    """More successes, or as many in fewer generations."""

    def merit(case: tuple[str, int], algorithm: str) -> tuple[float, float]:
        percent, generations = efforts((*case, algorithm))
        return percent, -generations

    return [all(merit(case, leader) > merit(case, rival) for rival in rivals) for case in cases]


def claims() -> list[Claim]:
    found = results("wu2020", *TABLE_2, *TABLE_5_LOW, "table5_high", *ROUNDED)

    def leads(statement: str, studies: tuple[str, ...], leader: str, *rivals: str) -> Claim:
        cases = list(dict.fromkeys(key[:2] for key in results("wu2020", *studies)))
        ours = _leads(lambda key: _our_effort(found[key]), cases, leader, rivals)
        paper, theirs = _published(), None
        if all((*case, leader) in paper for case in cases):
            theirs = _leads(lambda key: _their_effort(paper[key]), cases, leader, rivals)
        return Claim(statement, "cases", ours, theirs)

    def lowest(means: dict[tuple[str, str], float]) -> list[bool]:
        designs = dict.fromkeys(problem for problem, _ in means)
        return [
            math.isclose(means[design, "ad-ifa"], min(means[design, a] for a in ALGORITHMS))
            for design in designs
        ]

    designs = by_name("wu2020", "table3", "table3_inferred")
    published = common.published("wu2020_designs")
    return [
        leads("AD-IFA is the fastest of the four in Table 2", TABLE_2, "ad-ifa", *ALGORITHMS[:3]),
        leads(
            "It beats FA and LF-FA on the 29 functions, at d = 2 or 8",
            ("table2_low", *TABLE_5_LOW),
            *("ad-ifa", "fa", "lf-fa"),
        ),
        leads(
            "The spiral alone beats FA and LF-FA in Table 5",
            (*TABLE_5_LOW, "table5_high"),
            *("ls-lf-fa", "fa", "lf-fa"),
        ),
        Claim(
            "No other has a lower mean than AD-IFA on the designs",
            "designs",
            lowest({key: row["value"]["mean"][0] for key, row in designs.items()}),
            lowest({(row["problem"], row["algorithm"]): float(row["mean"]) for row in published}),
        ),
    ]


def counts() -> str:
    return tallies(tables(), tables(printed=True))


def table_2() -> str:
    return grid(["function", "d", "runs"], _generations(*TABLE_2))


def table_3() -> str:
    return grid(["design", ""], _designs("table3"))


def vessel() -> str:
    return grid(["design", ""], _designs("table3_inferred"))


def table_5_low() -> str:
    return grid(["function", "d", "runs"], _generations(*TABLE_5_LOW))


def table_5_high() -> str:
    return grid(["function", "d", "runs"], _generations("table5_high"))


def rounded_optima() -> str:
    return grid(["function", "d", "runs"], _generations(*ROUNDED))
