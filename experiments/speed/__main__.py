"""Measure speed, compile time and memory, and save them in results/speed.json."""

import argparse
import importlib.util

from experiments import common

PEERS = ("numba", "niapy", "mealpy", "fireflyalgorithm", "evosax", "scipy", "cma")


def main() -> None:
    common.set_up_jax()
    from experiments.speed import fireflies, growth, latency, others  # after it: evosax starts JAX

    sections = {
        "numba": fireflies.against_numba,
        "packages": fireflies.against_packages,
        "evosax": others.against_evosax,
        "scipy": others.against_scipy,
        "stragglers": growth.stragglers,
        "growth": growth.tenfold,
        "latency": latency.one_problem,
        "cold": growth.cold_starts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=sections, help="measure these, and keep the rest"
    )
    only = parser.parse_args().only
    stored = common.load("speed")
    environment = stored["environment"] | common.environment(
        *filter(importlib.util.find_spec, PEERS)
    )
    print(common.in_words(environment))
    rows = []
    for section in only or sections:
        for row in sections[section]():
            rounded = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}
            print(f"{section}: {common.in_words(rounded)}", flush=True)
            rows.append({"section": section} | rounded)
    kept = [row for row in stored["rows"] if row["section"] not in (only or sections)]
    common.save("speed", kept + rows, environment=environment)


if __name__ == "__main__":
    main()
