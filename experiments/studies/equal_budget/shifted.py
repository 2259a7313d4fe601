"""Test functions with the optimum moved off the centre of the box.

Averaging pulls a swarm towards the centre, which flatters it where the optimum is there.
"""

import dataclasses
import functools

import numpy as np

import jaxfly
from jaxfly.problems import Problem


def shifted(id: str, dim: int = 10) -> Problem:
    """Each coordinate of the optimum moves by 20% to 70% of the way to a wall."""
    problem, draws = jaxfly.problems.get(id, dim), np.random.RandomState(0)
    reach = np.ptp(problem.bounds, axis=1) / 2
    offset = reach * draws.uniform(0.2, 0.7, dim) * draws.choice([-1, 1], dim)
    name = f"shifted/{id.partition('/')[2]}"
    return dataclasses.replace(problem, fun=lambda x: problem.fun(x - offset), id=name)


sphere = functools.partial(shifted, "wang2014/sphere")
schwefel_1_2 = functools.partial(shifted, "wang2014/schwefel_1_2")
ackley = functools.partial(shifted, "wang2014/ackley")
rastrigin = functools.partial(shifted, "wang2014/rastrigin")
