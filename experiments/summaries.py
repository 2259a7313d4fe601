"""What is kept of a paper's study: one row for each cell."""

import functools
from typing import Any

import numpy as np

from experiments import peaks
from jaxfly import studies
from jaxfly.studies._statistics import outcome

# The algorithms that their papers say beat all the others.
CHAMPIONS = ("smfa", "smfa-tuned", "ifa")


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


def summary(cell: studies.CellResults, results: studies.Results) -> dict[str, Any]:
    f_opt, values = cell.settings["f_opt"], cell.fun[cell.feasible]
    row = {"problem": cell.problem, "dim": cell.dim, "algorithm": cell.algorithm}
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
    if cell.problem in peaks.PEAKS:
        errors = peaks.errors(cell.problem, cell.swarm, cell.swarm_fun)
        row["peaks"] = dict(zip(peaks.PEAKS[cell.problem], map(moments, errors.T), strict=True))
        row["peaks_held"] = np.bincount(peaks.held(cell.problem, errors), minlength=5).tolist()
    if cell.algorithm in CHAMPIONS:
        rivals = results.by_problem()[cell.problem, cell.dim]
        row["against"] = {r.algorithm: outcome(cell, r) for r in rivals if r is not cell}
    if cell.problem.startswith(("wu2020-design", "brajevic2015")):
        row["within"] = {
            f"{tol:g}": int(np.sum(np.abs(values / f_opt - 1) <= tol)) for tol in (1e-4, 1e-6)
        }
        row["x"] = cell.x[np.argmin(np.where(cell.feasible, cell.fun, np.inf))].tolist()
    return row
