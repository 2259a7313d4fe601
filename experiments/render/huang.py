"""Huang, Chen & Wu 2018."""

from collections.abc import Iterator

from experiments import common, peaks
from experiments.render import cells
from experiments.render.cells import Claim, Entry, Row, by_name, compare, grid, score, short
from jaxfly import problems

TITLE, RUNS = "Huang et al. 2018", 100
RIVALS = ("cfa", "wssfa", "vssfa", "safa", "sfa", "nafa")


def _pairs(study: str) -> Iterator[tuple[dict[str, str], Row]]:
    """Each published row, with our sample of the same errors."""
    found = by_name("huang2018", study)
    for paper in common.published("huang2018"):
        ours = found[paper["problem"], paper["algorithm"]]
        yield paper, ours["peaks"][paper["peak"]] if paper["peak"] else ours["value"]


def _entries(study: str, name: str) -> list[Entry]:
    return [
        Entry(
            (f"{short(paper['problem'])} {paper['peak']}".strip(),),
            paper["algorithm"],
            *compare(sample, name, paper[name], RUNS, paper["std"], 2),
        )
        for paper, sample in _pairs(study)
    ]


def tables(*, printed: bool = False) -> dict[str, list[Entry]]:
    study = "printed" if printed else "table2"
    return {"Table 2": _entries(study, "mean"), "Table 3": _entries(study, "std")}


def _functions(dim: int) -> list[str]:
    """Those with one peak to find."""
    found = cells.results("huang2018", "table2")
    return list(dict.fromkeys(p for p, d, _ in found if d == dim and p not in peaks.PEAKS))


def claims() -> list[Claim]:
    ours, theirs = {}, {}
    for paper, sample in _pairs("table2"):
        key = (paper["problem"], paper["peak"], paper["algorithm"])
        ours[key], theirs[key] = sample["mean"][0], float(paper["mean"])

    def holds(means: dict[tuple[str, str, str], float]) -> list[bool]:
        return [
            means[problem, peak, "smfa"] < height / 5
            for problem, tops in peaks.PEAKS.items()
            for peak, (_, height) in tops.items()
        ]

    def lowest(means: dict[tuple[str, str, str], float], dim: int) -> list[bool]:
        return [
            all(means[problem, "", "smfa"] <= means[problem, "", rival] for rival in RIVALS)
            for problem in _functions(dim)
        ]

    return [
        Claim(
            "SMFA holds several peaks at once (mean error under a fifth of the height)",
            *("peaks", holds(ours), holds(theirs)),
        ),
        *(
            Claim(
                f"It has the lowest mean error of the seven at d = {dim}",
                *("functions", lowest(ours, dim), lowest(theirs, dim)),
            )
            for dim in (2, 30)
        ),
    ]


def counts() -> str:
    return cells.tallies(tables(), tables(printed=True))


def shares() -> str:
    rows = common.load("steps")["rows"]
    return grid(["d"], (Entry((str(r["dim"]),), r["kind"], f"{r['share']:g}") for r in rows))


def peaks_held() -> str:
    entries = []
    for study, steps in (("table2", "by our rule"), ("printed", "their own")):
        found = by_name("huang2018", study)
        for problem in peaks.PEAKS:
            for name in ("smfa", *RIVALS):
                count = found[problem, name]["peaks_held"][-1]
                entries.append(Entry((short(problem), steps), name, str(count)))
    return grid(["function", "rivals' steps"], entries)


def contests() -> str:
    found, entries = by_name("huang2018", "table2"), []
    every = [*_functions(2), *_functions(30)]
    sets = {
        "d = 2": _functions(2),
        "d = 30": _functions(30),
        "not tuned on": [p for p in every if int(problems.get(p).paper_id[1:]) % 2 == 0],
    }
    for champion, step in (("smfa", "the paper's"), ("smfa-tuned", "by our rule")):
        for name, functions in sets.items():
            for rival in RIVALS:
                outcomes = (found[problem, champion]["against"][rival] for problem in functions)
                entries.append(Entry((step, name), rival, score(outcomes)))
    return grid(["SMFA's step", "functions"], entries)


def table_2() -> str:
    return grid(["function"], _entries("table2", "mean"))


def table_3() -> str:
    return grid(["function"], _entries("table2", "std"))


def table_2_printed() -> str:
    return grid(["function"], _entries("printed", "mean"))


def readings() -> str:
    return cells.readings("smfa", 6)
