"""Draw the README's picture."""

import matplotlib.pyplot as plt

import jaxfly
from experiments import common


def main() -> None:
    common.set_up_jax()
    figure, (early, late, curves) = plt.subplots(
        1, 3, figsize=(10.5, 3), width_ratios=(1, 1, 1.6), layout="constrained"
    )
    planar = jaxfly.problems.get("wu2020/rastrigin")
    flight = planar.solve(
        algorithm=jaxfly.ad_ifa(40), max_iter=200, history=jaxfly.Record(swarm=True)
    )
    for ax, generation in ((early, 0), (late, 12)):
        jaxfly.plot.landscape(planar, flight.history.swarm[generation], ax)
        ax.set(title=f"ad-ifa, generation {generation}", xlabel="", ylabel="", xticks=[], yticks=[])

    ackley = jaxfly.problems.get("wu2020/ackley", 8)
    names = ("fa", "lf-fa", "ad-ifa", "hybrid")
    runs = {
        name: ackley.solve(algorithm=name, max_evals=8000, runs=50, history=True) for name in names
    }
    jaxfly.plot.convergence(runs, curves, f_opt=0).set(title="Ackley, 8 variables, 50 runs each")
    figure.savefig(common.DOCS / "images/readme.png", dpi=110)


if __name__ == "__main__":
    main()
