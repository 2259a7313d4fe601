"""Many variables."""

import numpy as np

from experiments import common
from experiments.render.benchmarks import with_error

_SOLVERS = {
    "hybrid": "`hybrid`",
    "cr-fm-nes": "`cr-fm-nes`",
    "L-BFGS-B": "L-BFGS-B",
    "PGPE": "PGPE",
    "CR_FM_NES": "CR-FM-NES",
    "Sep_CMA_ES": "sep-CMA-ES",
    "LM_MA_ES": "LM-MA-ES",
}
_RIVALS = list(_SOLVERS)[2:6]


def problems() -> str:
    from experiments.large.problems import HELD_OUT, TASKS

    stored, lines = common.load("large"), []
    for name, make in TASKS.items():
        rows = {row["solver"]: row for row in stored["rows"] if row["problem"] == name}
        errors = {solver: max(np.median(row["errors"]), 0) for solver, row in rows.items()}
        ours, title = rows["hybrid"], name.replace("_", " ") + " *" * (make in HELD_OUT)
        cells = (f"{errors[solver]:.2g}" if solver in errors else "" for solver in _SOLVERS)
        ratio = errors["hybrid"] / min(errors[solver] for solver in _RIVALS)
        facts = (f"{ours['dim']:,}", f"{ours['budget']:,}", f"{ours['start']:.2g}")
        lines.append([title, *facts, *cells, f"{ratio:.2g}" if ratio >= 0.01 else "below 0.01"])
    header = ["problem", "d", "evaluations", "at `x0`", *_SOLVERS.values(), "ratio"]
    return (
        f"{common.table(header, lines)}\n\nMeasured with: {common.in_words(stored['environment'])}."
    )


def largescale() -> str:
    rows, lines = common.load("largescale")["rows"], []
    for dim in sorted({row["dim"] for row in rows}):
        errors = np.reshape([row["error"] for row in rows if row["dim"] == dim], (24, -1))
        shares = (errors[..., None] <= common.TARGETS).mean(axis=(1, 2))
        groups = (f"{part.mean():.2f}" for part in np.split(shares, [5, 9, 14, 19]))
        lines.append([dim, errors.shape[1], f"{shares.mean():.3f}", *groups])
    groups = ("separable", "moderate", "ill-conditioned", "multimodal", "weakly structured")
    return common.table(["d", "instances", "score", *groups], lines)


def threshold() -> str:
    scores = {(row["budget"], row["dim"]): row for row in common.load("threshold")["rows"]}
    lines = (
        [f"{budget:,} d", with_error(row), with_error(scores[budget, 101])]
        for (budget, dim), row in scores.items()
        if dim == 100
    )
    return common.table(["evaluations", "d = 100", "d = 101"], lines)
