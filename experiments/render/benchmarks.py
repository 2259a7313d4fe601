"""Speed and search quality beside the peers'."""

from typing import Any

from experiments import common

_NUMBA_TARGETS = {(15, 2): 2, (25, 8): 6, (40, 100): 40}


def _speed(section: str) -> list[dict[str, Any]]:
    return [row for row in common.load("speed")["rows"] if row["section"] == section]


def _met(holds: bool) -> str:
    return "met" if holds else "**missed**"


def speed_environment() -> str:
    return f"Measured with: {common.in_words(common.load('speed')['environment'])}."


def numba() -> str:
    rows = []
    for row in _speed("numba"):
        ours, gain = row["jaxfly_us"], row["numba_us"] / row["jaxfly_us"]
        target = _NUMBA_TARGETS[row["n"], row["d"]]
        verdict = f"{target}x, {_met(gain >= target)}" if row["precision"] == "float64" else ""
        times = (f"{ours:.3g}", f"{row['numba_us']:.4g}", f"{gain:.1f}x", verdict)
        floor = (f"{row['floor_us']:.3g}", f"{ours / row['floor_us']:.1f}x")
        rows.append([row["precision"], row["n"], row["d"], *times, *floor])
    header = ["precision", "n", "d", "jaxfly", "Numba", "speed-up", "target", "floor", "over floor"]
    return common.table(header, rows)


def packages() -> str:
    times = {row["library"]: row["us_per_evaluation"] for row in _speed("packages")}
    rows = ([name, f"{time:.3g}", f"{time / times['jaxfly']:.0f}x"] for name, time in times.items())
    return common.table(["library", "µs per evaluation", "against jaxfly"], rows)


def evosax() -> str:
    rows = (
        [
            f"`{r['algorithm']}`",
            r["peer"],
            r["n"],
            r["d"],
            f"{r['jaxfly_us']:.3g}",
            f"{r['evosax_us']:.3g}",
            f"{r['evosax_us'] / r['jaxfly_us']:.1f}x",
        ]
        for r in _speed("evosax")
    )
    return common.table(["ours", "evosax's", "n", "d", "jaxfly", "evosax", "speed-up"], rows)


def scipy() -> str:
    rows = (
        [r["library"], f"{r['seconds']:.3g}", f"{r['median_value']:.2g}"] for r in _speed("scipy")
    )
    return common.table(["library", "seconds for 50 runs", "median value reached"], rows)


def stragglers() -> str:
    (row,) = _speed("stragglers")
    return (
        f"With {row['stuck']} of 50 runs stuck, the cell takes {row['seconds']:.2g} s, "
        f"against {row['seconds_if_all_ran_on']:.2g} s when all 50 run to the cap."
    )


def growth() -> str:
    rows = _speed("growth")
    needs = {"usual": "1x", "10 x n": "up to 100x"}
    lines = (
        [
            r["job"],
            f"{r['seconds']:.3g}",
            f"{r['seconds'] / rows[0]['seconds']:.1f}x",
            needs.get(r["job"], "up to 10x"),
            f"{r['peak_mib']:.0f}",
        ]
        for r in rows
    )
    return common.table(["job", "seconds", "growth", "the work grows", "peak MiB"], lines)


def cold() -> str:
    rows = (
        [
            f"`{r['algorithm']}`",
            f"{r['first_call_seconds']:.1f}",
            _met(r["first_call_seconds"] < 3),
            f"{r['xla_seconds']:.1f}",
            f"{r['with_cache_seconds']:.1f}",
            f"{r['peak_mib']:.0f}",
        ]
        for r in _speed("cold")
    )
    header = [
        "algorithm",
        "first call, s",
        "under 3 s",
        "of which XLA",
        "with the cache",
        "peak MiB",
    ]
    return common.table(header, rows)


def bbob() -> str:
    results, rows = common.load("bbob"), {}
    for row in results["rows"]:
        rows.setdefault((row["budget"], row["dim"]), []).append(
            f"{row['score']:.3f} ± {row['error']:.3f}"
        )
    lines = ([f"{budget} d", dim, *scores] for (budget, dim), scores in rows.items())
    table = common.table(["evaluations", "d", "`hybrid`", "pycma, IPOP", "SciPy's DE"], lines)
    return f"{table}\n\nMeasured with: {common.in_words(results['environment'])}."


def designs() -> str:
    rows = (
        [r["problem"], f"{r['within']['0.0001']} of {r['runs']}"]
        for r in common.load("designs")["rows"]
    )
    return common.table(["design", "runs within 1e-4 of the optimum"], rows)


def headlines() -> str:
    large = next(r for r in _speed("numba") if (r["precision"], r["d"]) == ("float64", 100))
    times = sorted(row["us_per_evaluation"] for row in _speed("packages"))
    score = {
        r["solver"]: r["score"]
        for r in common.load("bbob")["rows"]
        if (r["budget"], r["dim"]) == (2000, 10)
    }
    gain = large["numba_us"] / large["jaxfly_us"]
    return (
        f"- `ad-ifa` with 40 fireflies and 100 variables runs {gain:.0f} times as fast on 2 cores "
        "as per-pair loops under Numba do on one.\n"
        f"- `sfa` makes {times[1] / times[0]:.0f} times as many evaluations a second as the "
        "fastest of NiaPy, mealpy and fireflyalgorithm.\n"
        "- On COCO's BBOB suite (10 variables, 20,000 evaluations) the default reaches "
        f"{score['hybrid']:.0%} of the targets, pycma {score['pycma']:.0%} and SciPy's "
        f"differential evolution {score['scipy']:.0%}."
    )
