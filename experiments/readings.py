"""Try the readings that the SMFA and IFA papers leave open.

Each is scored by its mean distance from the published table, in decades, and the nearest is used
for all functions. The seed differs from the one that the reproduction reports.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from experiments import common
from experiments.render import wang
from experiments.studies.wang2014 import fireflies, simon
from jaxfly import parts, studies

SEED, RUNS = 1, 20


class MovingBrightest(parts.EvaluateEveryMove):
    """The brightest firefly makes a random step when its turn comes to attract."""

    def fly(
        self, key: jax.Array, move: parts.Move, swarm: parts.Swarm, context: parts.Context
    ) -> parts.Proposal:
        proposal = super().fly(key, move, swarm, context)
        leads = ~parts.brighter(swarm.best.score, swarm.score)
        its_turn = jnp.arange(self.pop_size) == context.step
        return proposal.replace(live=proposal.live | (leads & its_turn))


def decades(ours: list[float], theirs: list[float]) -> float:
    return float(np.abs(np.log10(np.maximum(ours, 1e-16) / np.array(theirs))).mean())


def smfa_readings() -> Iterator[dict[str, Any]]:
    study = studies.read(common.HERE / "studies/huang2018/table2.toml")
    cells = [cell for cell in study.cells if cell.label == "smfa" and cell.problem.dim == 30]
    problems = [cell.problem for cell in cells]
    paper = {
        r["problem"]: r["mean"] for r in common.published("huang2018") if r["algorithm"] == "smfa"
    }
    structures = [(False, False), (True, False), (False, True)]
    numbers = [(0.0, 0), (0.2, 0), (0.5, 0), (0.0, -2), (0.2, -2)]
    for (for_good, moving), (beta_min, power) in itertools.product(structures, numbers):
        errors = []
        for cell, problem in zip(cells, problems, strict=True):
            alpha = parts.ModeSwitch(cell.origin["settings"]["alpha"], for_good=for_good)
            pull = parts.Attraction(1.0, beta_min, parts.OfWidth(1.0, float(power)))
            kind = MovingBrightest if moving else parts.EvaluateEveryMove
            algorithm = kind(20, parts.Move(alpha, pull))
            result = problem.solve(algorithm=algorithm, key=SEED, runs=RUNS, **cell.rules)
            errors.append(float(result.fun.mean() - problem.f_opt))
        yield {
            "switch": "for good" if for_good else "each generation",
            "brightest": "moves" if moving else "stays",
            "beta_min": beta_min,
            "gamma": "1/w^2" if power else "1",
            "decades": decades(errors, [float(paper[problem.id]) for problem in problems]),
            "errors": errors,
        }


def wang_table() -> tuple[list[jaxfly.problems.Problem], dict[tuple[str, str], float]]:
    paper = wang.published("mean")
    return [jaxfly.problems.get(name) for name in dict.fromkeys(name for name, _ in paper)], paper


def mean(problem: jaxfly.problems.Problem, algorithm: Any, max_evals: int | None = None) -> float:
    """The mean value after 50 generations, or after `max_evals` if it is given."""
    budget = {"max_iter": 50} if max_evals is None else {"max_evals": max_evals}
    return float(problem.solve(algorithm=algorithm, key=SEED, runs=RUNS, **budget).fun.mean())


def level_readings() -> Iterator[dict[str, Any]]:
    """The cooling and the elitism that FA and IFA share, scored by both their ratios to DE."""
    problems, paper = wang_table()
    kinds = {"fa": "safa", "ifa": "ifa"}
    theirs = [paper[p.id, name] / paper[p.id, "de"] for p in problems for name in kinds]
    choices = list(itertools.product((10, 100, 1000, 9000), (0, 2)))
    ratios: dict[tuple[int, int], list[float]] = {choice: [] for choice in choices}
    for problem in problems:
        unit = mean(problem, simon.de(), max_evals=50 + 50 * 50)
        for kind, (falls_by, elites) in itertools.product(kinds.values(), choices):
            algorithm = fireflies.level(kind=kind, falls_by=falls_by, elites=elites)
            ratios[falls_by, elites].append(mean(problem, algorithm) / unit)
    for (falls_by, elites), ours in ratios.items():
        yield {
            "alpha falls by": falls_by,
            "elites": elites,
            "ifa ahead of fa, of 10": int(np.less(ours[1::2], ours[::2]).sum()),
            "decades": decades(ours, theirs),
            "ratios": ours,
        }


def ifa_readings() -> Iterator[dict[str, Any]]:
    """The paper gives only ratios, so IFA is measured against the baselines' geometric mean."""
    problems, paper = wang_table()
    baselines = ("bbo", "de", "pso")

    def relative(value: float, others: list[float]) -> float:
        return value / np.exp(np.log(others).mean())

    theirs = [
        relative(paper[p.id, "ifa"], [paper[p.id, name] for name in baselines]) for p in problems
    ]
    reference = [[mean(problem, name) for name in baselines] for problem in problems]
    kinds = {"once": parts.EvaluateOnce, "every move": parts.EvaluateEveryMove}
    numbers = itertools.product((0.5, 0.1, 0.02), (1e-4 / 0.9, 1e-2), (0.0, 0.2))
    for (evaluate, kind), (alpha, shrink, beta_min) in itertools.product(
        kinds.items(), list(numbers)
    ):
        pull = parts.Attraction(1.0, beta_min, 1.0)
        move = parts.Move(parts.Cooling(alpha, shrink), pull, parts.levy_noise, box_scaled=True)
        algorithm = parts.TopExchange(50, kind(50, move), top=12)
        ours = [
            relative(mean(p, algorithm), others)
            for p, others in zip(problems, reference, strict=True)
        ]
        yield {
            "evaluate": evaluate,
            "alpha": alpha,
            "alpha falls by": round(1 / shrink),
            "beta_min": beta_min,
            "decades": decades(ours, theirs),
            "ratios": ours,
        }


def main() -> None:
    trials = {"smfa": smfa_readings, "ifa": ifa_readings, "level": level_readings}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=trials)
    name = parser.parse_args().algorithm
    common.set_up_jax()
    rows = []
    for row in trials[name]():
        print(row, flush=True)
        rows.append(row)
    common.save(f"readings_{name}", rows, runs=RUNS, environment=common.environment())


if __name__ == "__main__":
    main()
