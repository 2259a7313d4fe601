"""Wang, Guo, Duan & Wang 2014. The paper prints only ratios, so each is taken to its DE."""

from experiments import common
from experiments.render import cells
from experiments.render.cells import Claim, Entry, by_name, grid, score, short
from experiments.render.verdict import Estimate, judge, ratio

TITLE = "Wang et al. 2014"
COLUMNS = {"mean": "mean_ratio", "min": "best_ratio"}
RIVALS = ("bbo", "de", "fa", "pso")


def published(name: str) -> dict[tuple[str, str], float]:
    rows = common.published("wang2014")
    return {(row["problem"], row["algorithm"]): float(row[COLUMNS[name]]) for row in rows}


def _entries(study: str, name: str) -> list[Entry]:
    found, paper, entries = by_name("wang2014", study), published(name), []
    for (problem, algorithm), value in paper.items():
        if algorithm != "de":
            ours = ratio(*(Estimate(*found[problem, a]["value"][name]) for a in (algorithm, "de")))
            theirs = value / paper[problem, "de"]
            verdict = judge(ours, f"{theirs:.2e}", ours.error)
            text = f"{ours.value:.3g} ({theirs:.3g})"
            entries.append(Entry((short(problem),), algorithm, text, verdict))
    return entries


def tables(*, printed: bool = False) -> dict[str, list[Entry]]:
    study = "printed" if printed else "table2"
    return {"Table II": _entries(study, "mean"), "Table III": _entries(study, "min")}


def claims() -> list[Claim]:
    ours = {key: row["value"]["mean"][0] for key, row in by_name("wang2014", "table2").items()}
    theirs = published("mean")

    def ahead(statement: str, *rivals: str) -> Claim:
        functions = dict.fromkeys(problem for problem, _ in theirs)
        found = (
            [all(means[p, "ifa"] < means[p, rival] for rival in rivals) for p in functions]
            for means in (ours, theirs)
        )
        return Claim(statement, "functions", *found)

    return [
        ahead("IFA has a lower mean than FA", "fa"),
        ahead("It has a lower mean than BBO, DE and PSO", "bbo", "de", "pso"),
    ]


def counts() -> str:
    return cells.tallies(tables(), tables(printed=True))


def contests() -> str:
    entries = []
    for study, settings in (("table2", "inferred"), ("printed", "as printed")):
        rows = [row for (_, name), row in by_name("wang2014", study).items() if name == "ifa"]
        entries += [Entry((settings,), a, score(r["against"][a] for r in rows)) for a in RIVALS]
    return grid(["settings"], entries)


def table_2() -> str:
    return grid(["function"], _entries("table2", "mean"))


def table_3() -> str:
    return grid(["function"], _entries("table2", "min"))


def table_2_printed() -> str:
    return grid(["function"], _entries("printed", "mean"))


def level_readings() -> str:
    return cells.readings("level")


def ifa_readings() -> str:
    return cells.readings("ifa", 6)
