"""Least squares."""

from typing import Any

import numpy as np

from experiments import common

_BUDGETS = (10, 25, 100, 500)  # times d + 1


def _by_solver(name: str) -> dict[str, list[dict[str, Any]]]:
    rows = common.load(f"fits_{name}")["rows"]
    return {row["solver"]: [r for r in rows if r["solver"] == row["solver"]] for row in rows}


def _needs(rows: list[dict[str, Any]]) -> np.ndarray:
    return np.array([row["needed"] or np.inf for row in rows])


def _spent(rows: list[dict[str, Any]]) -> str:
    return f"{np.median([row['spent'] for row in rows]):,.0f}"


def more_wild() -> str:
    lines = []
    for solver, rows in _by_solver("more_wild").items():
        needs = _needs(rows) / [row["dim"] + 1 for row in rows]
        lines.append(
            [solver, *(f"{np.mean(needs <= most):.2f}" for most in _BUDGETS), _spent(rows)]
        )
    header = ["solver", *(f"{most} (d + 1)" for most in _BUDGETS), "median spent"]
    return common.table(header, lines)


def nist() -> str:
    lines = []
    for solver, rows in _by_solver("nist").items():
        needs, right = _needs(rows), sum(row.get("errors_off", 1) < 0.01 for row in rows)
        solved = f"{np.isfinite(needs).sum()} of {len(rows)}"
        lines.append([solver, solved, f"{np.median(needs):.0f}", _spent(rows), right or "has none"])
    return common.table(
        ["solver", "solved", "median needed", "median spent", "errors within 1%"], lines
    )


def many() -> str:
    ours, theirs = common.load("fits_thousand")["rows"]
    fits, residuals = (row["seconds"] for row in common.load("fits_growth")["rows"])
    plain, robust = (row["covered"] for row in common.load("fits_coverage")["rows"])
    return (
        f"- The thousand fits take {ours['seconds']:.2g} s of processor time, "
        f"{ours['seconds'] / theirs['seconds']:.1f} times as much as Optimistix's "
        "Levenberg-Marquardt "
        f"with derivatives from the best of 32 points. {ours['right']:.1%} are right, and "
        f"{theirs['right']:.1%} of Optimistix's.\n"
        f"- From 1,000 to 100,000 fits the time grows {fits[1] / fits[0]:.0f} times, and from "
        f"10,000 to a million residuals {residuals[1] / residuals[0]:.0f} times.\n"
        f"- In 1,000 noisy decays, each true parameter lies within two errors in "
        f"{min(plain):.1%} to {max(plain):.1%}; with a tenth of outliers and `soft_l1`, in "
        f"{min(robust):.1%} to {max(robust):.1%}."
    )
