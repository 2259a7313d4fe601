"""Run one paper's studies, and summarise them in results/. Run it again to resume."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from experiments import common
from jaxfly import studies

# The study files hold the papers' protocols. These take hours, and get fewer runs unless --full.
REDUCED_RUNS = {"table2_high": 10, "table5_d8": 10, "table5_high": 0}
PEAKS = {
    "huang2018/equal_peaks": {"GO1": (-2, -2), "GO2": (-2, 2), "GO3": (2, -2), "GO4": (2, 2)},
    "huang2018/four_peaks": {"GO1": (0, 0), "GO2": (0, -4), "LO1": (-4, 4), "LO2": (4, 4)},
}


def moments(values: np.ndarray) -> dict[str, Any]:
    """The sample's size, and each statistic with its bootstrap standard error."""
    found: dict[str, Any] = {"n": len(values)}
    if len(values):
        resampled = np.random.default_rng(0).choice(values, (2000, len(values)))
        spread = functools.partial(np.std, ddof=len(values) > 1)
        statistics = {"mean": np.mean, "std": spread, "min": np.min, "max": np.max}
        for name, statistic in statistics.items():
            error = statistic(resampled, axis=1).std()
            found[name] = [float(f"{statistic(values):.13g}"), float(f"{error:.3g}")]
        found["median"] = float(f"{np.median(values):.6g}")
    return found


def peak_errors(cell: studies.CellResults) -> dict[str, Any]:
    """Each peak's error, from the best final firefly nearest to it; its height if there is none."""
    peaks = PEAKS[cell.problem]
    distance = np.linalg.norm(cell.swarm[:, :, None] - np.array(list(peaks.values())), axis=-1)
    errors = {}
    for index, name in enumerate(peaks):
        found = np.where(distance.argmin(axis=-1) == index, cell.swarm_fun, 0).max(axis=1)
        height = (
            cell.settings["f_opt"] if cell.problem.endswith("equal_peaks") else 1 + ("G" in name)
        )
        errors[name] = moments(np.abs(height - found))
    return errors


def summary(study: str, cell: studies.CellResults) -> dict[str, Any]:
    f_opt, values = cell.settings["f_opt"], cell.fun[cell.feasible]
    row = {"study": study, "problem": cell.problem, "dim": cell.dim, "algorithm": cell.algorithm}
    row |= {"runs": len(cell.fun), "f_opt": f_opt, "seconds": round(cell.seconds, 1)}
    row |= {"mean_nfev": round(cell.nfev.mean()), "mean_nit": round(cell.nit.mean())}
    if cell.settings["target"] is not None:
        return row | {
            "cap": cell.settings["max_iter"],
            "generations": moments(cell.nit[cell.success]),
        }
    row["value"] = moments(
        np.abs(values - f_opt) if cell.problem.startswith("huang2018") else values
    )
    if cell.problem in PEAKS:
        row["peaks"] = peak_errors(cell)
    if cell.problem.startswith(("wu2020-design", "brajevic2015")):
        row["within"] = {
            f"{tol:g}": int(np.sum(np.abs(values / f_opt - 1) <= tol)) for tol in (1e-4, 1e-6)
        }
        row["x"] = cell.x[np.argmin(np.where(cell.feasible, cell.fun, np.inf))].tolist()
    return row


def draw(results: studies.Results, path: Path) -> None:
    """Mean curves by generation, as in Wu et al.'s Figs. 1 and 5."""
    from matplotlib.figure import Figure  # only this paper needs the plot extra

    groups = results.by_problem()
    in_decades, columns = path.stem.endswith("fig1"), min(3, len(groups))
    figure = Figure(figsize=(3.6 * columns, 2.9 * len(groups) / columns), layout="constrained")
    grid = figure.subplots(len(groups) // columns, columns)
    for ax, ((problem, _), cells) in zip(grid.flat, groups.items(), strict=True):
        for cell in cells:
            values = np.where(cell.history.maxcv == 0, cell.history.fun, np.nan)
            # From the generation by which most runs are feasible, so that few join the mean later.
            shown = np.isfinite(values).mean(axis=0) > 0.9
            curve = np.nanmean((np.log10(values) if in_decades else values)[:, shown], axis=0)
            ax.plot(cell.history.nit[0, shown], curve, label=cell.algorithm)
        ax.set(title=problem.partition("/")[2], xlabel="generations")
        ax.set(ylabel="mean log10 of best value" if in_decades else "mean best value")
        ax.spines[["top", "right"]].set_visible(False)
    grid.flat[-1].legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    papers = sorted(folder.name for folder in (common.HERE / "studies").iterdir())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=papers)
    parser.add_argument("--full", action="store_true", help="make every run of the protocol")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="where the full results go")
    options = parser.parse_args()
    common.set_up_jax()

    rows, environments = [], []
    for path in sorted((common.HERE / "studies" / options.paper).glob("*.toml")):
        fewer = (
            {}
            if options.full or path.stem not in REDUCED_RUNS
            else {"runs": REDUCED_RUNS[path.stem]}
        )
        if fewer.get("runs") == 0:
            continue
        name = path.stem + ("_full" if options.full and path.stem in REDUCED_RUNS else "")
        results = studies.run(
            studies.read(path, **fewer), options.out / options.paper / name, progress=True
        )
        rows += [summary(path.stem, cell) for cell in results.cells]
        environments += [made for made in results.environments if made not in environments]
        if options.paper == "wu2020" and path.stem in ("fig1", "table3"):
            figure = "fig1" if path.stem == "fig1" else "fig5"
            draw(results, common.DOCS / "images" / f"wu2020_{figure}.png")
    common.save(options.paper, rows, environments=environments)


if __name__ == "__main__":
    main()
