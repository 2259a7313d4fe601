"""Draw the README's picture."""

import matplotlib.pyplot as plt

import jaxfly
from experiments import common


def main() -> None:
    common.set_up_jax()
    figure, (ground, curves) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=(1, 1.9), layout="constrained"
    )
    problem = jaxfly.problems.get("wu2020/rastrigin")
    swarm = problem.solve(algorithm=jaxfly.ad_ifa(40), max_iter=200, pause_at=12).swarm
    jaxfly.plot.landscape(problem, swarm, ground).set(title="ad-ifa on Rastrigin's function")

    names = ("fa", "lf-fa", "ad-ifa")
    runs = {
        name: problem.solve(algorithm=name, max_evals=8000, runs=50, history=True) for name in names
    }
    jaxfly.plot.convergence(runs, curves, f_opt=0).set(title="Median and quartiles of 50 runs each")
    figure.savefig(common.DOCS / "images/readme.png", dpi=110)


if __name__ == "__main__":
    main()
