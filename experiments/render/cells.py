"""A cell of a paper's table: "ours (the paper's)", and how the two compare."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from experiments import common
from experiments.render.verdict import Estimate, Verdict, judge, like_ours

Row = dict[str, Any]


class Entry(NamedTuple):
    row: tuple[str, ...]
    column: str
    text: str
    verdict: Verdict | None = None  # None where there is nothing to compare


class Claim(NamedTuple):
    """In how many `cases` a statement is true of our results, and of the paper's own tables."""

    statement: str
    cases: str
    ours: list[bool]
    theirs: list[bool] | None = None  # None if its tables do not show it


@functools.cache
def results(paper: str, *studies: str) -> dict[tuple[str, int, str], Row]:
    """By problem, dimension and algorithm. A later study's row replaces an earlier one's."""
    rows = (row for study in studies for row in common.load(f"{paper}/{study}")["rows"])
    return {(row["problem"], row["dim"], row["algorithm"]): row for row in rows}


def by_name(paper: str, *studies: str) -> dict[tuple[str, str], Row]:
    """`results`, for problems that have one size."""
    return {(problem, name): row for (problem, _, name), row in results(paper, *studies).items()}


def short(problem: str) -> str:
    return problem.partition("/")[2]


def grid(header: list[str], entries: Iterable[Entry]) -> str:
    rows: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row, column, text, verdict in entries:
        rows[row][column] = f"{text} {verdict.marks}" if verdict else text
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = ([*row, *(cells.get(column, "") for column in columns)] for row, cells in rows.items())
    return common.table([*header, *columns], lines)


def compare(
    sample: Row, name: str, printed: str, runs: int, std: str, digits: int
) -> tuple[str, Verdict]:
    """The statistic `name` of our `sample`, against a paper's `runs` whose deviation is `std`."""
    ours = Estimate(*sample[name])
    theirs = float(std) / math.sqrt(runs) if name == "mean" else like_ours(ours, sample["n"], runs)
    return f"{ours.value:.{digits}g} ({float(printed):.{digits}g})", judge(ours, printed, theirs)


def tally(entries: Iterable[Entry]) -> list[int]:
    """The cells, those that agree, those within a factor of two, and those that do both."""
    verdicts = [entry.verdict for entry in entries if entry.verdict]
    agree, near = (sum(each) for each in zip(*verdicts, strict=True))
    return [len(verdicts), agree, near, sum(map(all, verdicts))]


TALLY = ["cells", "agree", "within a factor of two", "both"]


def tallies(inferred: dict[str, list[Entry]], printed: dict[str, list[Entry]]) -> str:
    """By table, and again as printed where that is another."""
    tables = inferred | {
        f"{name}, as printed": cells for name, cells in printed.items() if cells != inferred[name]
    }
    return common.table(["", *TALLY], ([name, *tally(cells)] for name, cells in tables.items()))


def readings(name: str, shown: int | None = None) -> str:
    rows = sorted(common.load(f"readings_{name}")["rows"], key=lambda row: row["decades"])
    choices = list(rows[0])[: list(rows[0]).index("decades")]
    lines = (
        [*(row[choice] for choice in choices), f"{row['decades']:.2f}"] for row in rows[:shown]
    )
    return common.table([*choices, "decades from the paper"], lines)


def score(outcomes: Iterable[int]) -> str:
    """Wins, ties and losses."""
    found = list(outcomes)
    return " / ".join(str(found.count(outcome)) for outcome in (1, 0, -1))
