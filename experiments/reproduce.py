"""Run a paper's studies, and summarise each in results/. Run it again to resume."""

import argparse
from pathlib import Path

from experiments import common, pictures
from experiments.summaries import summary
from jaxfly import studies

# The study files hold the papers' protocols. These take hours, and get fewer runs unless --full.
REDUCED_RUNS = {"table2_high": 10, "table5_d8": 10, "table5_high": 5, "table5_inferred_high": 5}
FIGURES = {
    "wu2020/fig1": pictures.wu_fig1,
    "wu2020/table3": pictures.wu_fig5,
    "huang2018/table2": pictures.huang_peaks,
}


def reproduce(paper: str, study: str, out: Path, *, full: bool) -> None:
    name = f"{paper}/{study}"
    is_long = study in REDUCED_RUNS
    fewer = {"runs": REDUCED_RUNS[study]} if is_long and not full else {}
    folder = out / (f"{name}_full" if is_long and full else name)
    path = common.HERE / "studies" / f"{name}.toml"
    results = studies.run(studies.read(path, **fewer), folder, progress=True)
    rows = [summary(cell, results) for cell in results.cells]
    common.save(name, rows, environments=results.environments)
    if name in FIGURES:
        FIGURES[name](results)


def main() -> None:
    papers = sorted({path.parent.name for path in common.HERE.glob("studies/*/*.toml")})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=papers)
    parser.add_argument("studies", nargs="*", help="names of its study files; by default all")
    parser.add_argument("--full", action="store_true", help="make every run of the protocol")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="where the full results go")
    options = parser.parse_args()
    known = sorted(path.stem for path in common.HERE.glob(f"studies/{options.paper}/*.toml"))
    if unknown := set(options.studies) - set(known):
        parser.error(f"{options.paper} has no {min(unknown)}. It has {', '.join(known)}.")
    common.set_up_jax()
    for study in options.studies or known:
        reproduce(options.paper, study, options.out, full=options.full)


if __name__ == "__main__":
    main()
