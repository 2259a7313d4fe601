"""Choose the step of each algorithm in Huang et al.'s comparison, by one rule.

Each gets one share of the box for two variables and one for thirty: that of `SHARES` with the best
mean rank on the odd-numbered functions. The even-numbered ones and the reported seed play no part.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import rankdata

from experiments import common, peaks
from experiments.studies.huang2018.rivals import level
from jaxfly import studies

SEED, RUNS = 1, {2: 50, 30: 12}
SHARES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
KINDS = ("smfa", "cfa", "wssfa", "vssfa", "safa", "sfa", "nafa")


def mean_errors(cell: Any, kind: str) -> Iterator[float]:
    """With each share, on the problem of `cell` and under its budget."""
    problem = cell.problem
    attraction = "printed" if problem.dim == 2 else "working"
    for share in SHARES:
        algorithm = level(cell.algorithm.pop_size, kind=kind, share=share, attraction=attraction)
        result = problem.solve(algorithm=algorithm, key=SEED, runs=RUNS[problem.dim], **cell.rules)
        if problem.id in peaks.PEAKS:
            yield peaks.errors(
                problem.id, *map(np.asarray, (result.swarm, result.swarm_fun))
            ).mean()
        else:
            yield float(np.abs(result.fun - problem.f_opt).mean())


def best_share(errors: dict[str, list[float]]) -> float:
    return SHARES[rankdata(list(errors.values()), axis=1).mean(axis=0).argmin()]


def main() -> None:
    common.set_up_jax()
    study = studies.read(common.HERE / "studies/huang2018/printed.toml")
    odd = {c.problem.id: c for c in study.cells if int(c.problem.paper_id[1:]) % 2}
    rows = []
    for dim in RUNS:
        for kind in KINDS:
            errors = {
                name: [float(f"{error:.4g}") for error in mean_errors(cell, kind)]
                for name, cell in odd.items()
                if cell.problem.dim == dim
            }
            rows.append({"dim": dim, "kind": kind, "share": best_share(errors), "errors": errors})
            print(rows[-1], flush=True)
    common.save("steps", rows, shares=SHARES, environment=common.environment())


if __name__ == "__main__":
    main()
