"""Every optimum."""

import numpy as np

from experiments import common

_SOLVERS = {
    "find-optima": "`find_maxima`",
    "L-BFGS-B": "L-BFGS-B from random starts",
    "smfa": "`smfa`",
    "sfa": "`sfa`",
}
_GROUPS = {"1 to 5": (0, 5), "6 to 10": (5, 10), "11 to 15": (10, 15), "16 to 20": (15, 20)}
_TUNED_ON = (9, 13, 14, 15, 17, 18, 19)


def niching() -> str:
    stored, lines = common.load("niching")["rows"], []
    for solver, name in _SOLVERS.items():
        if not (rows := [row for row in stored if row["solver"] == solver]):
            continue
        found, reported = (np.array([row[key] for row in rows]) for key in ("found", "reported"))
        ratios = (found / [[row["peaks"]] for row in rows]).mean(axis=1)
        held_out = ratios[[row["problem"] not in _TUNED_ON for row in rows]]
        shares = [ratios, found / np.maximum(reported, 1), held_out]
        shares += [ratios[first:end] for first, end in _GROUPS.values()]
        lines.append([name, *(f"{share.mean():.3f}" for share in shares)])
    return common.table(["solver", "peak ratio", "precision", "not tuned on", *_GROUPS], lines)


def huang() -> str:
    counts = (
        f"{row['runs']} of 100 runs on `{row['problem']}`"
        for row in common.load("niching_huang")["rows"]
    )
    return f"It finds every peak and nothing else in {' and '.join(counts)}."
