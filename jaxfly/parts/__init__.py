"""The parts that algorithms are made of, for writing your own.

Wu et al.'s equations exactly as printed, for example:

>>> from jaxfly import parts
>>> printed = parts.EvaluateOnce(
...     pop_size=15,
...     move=parts.Move(
...         alpha=0.2,
...         attraction=parts.Attraction(beta0=1.0, beta_min=0.0, gamma=1.0),
...         noise=parts.levy_noise,
...         spiral=parts.Spiral(chance=parts.AdaptiveSwitch(), per_coordinate=True),
...     ),
... )
>>> int(jaxfly.minimize(lambda x: x @ x, [(-1, 1)] * 2, algorithm=printed, max_iter=9).nfev)
150
"""

from jaxfly._core.rank import Score, Swarm, brighter
from jaxfly._core.tree import Node, static
from jaxfly.parts.adaptive import AdaptiveSwitch, GaussMap, ModeSwitch, WiseStep
from jaxfly.parts.contract import Algorithm, Constraints, Context, Proposal
from jaxfly.parts.exchange import TopExchange
from jaxfly.parts.firefly import EvaluateEveryMove, EvaluateOnce
from jaxfly.parts.move import Attraction, Move, Spiral
from jaxfly.parts.noise import levy_noise, uniform_noise
from jaxfly.parts.schedules import Cooling, Curve, OfWidth, Schedule

__all__ = [
    "AdaptiveSwitch",
    "Algorithm",
    "Attraction",
    "Constraints",
    "Context",
    "Cooling",
    "Curve",
    "EvaluateEveryMove",
    "EvaluateOnce",
    "GaussMap",
    "ModeSwitch",
    "Move",
    "Node",
    "OfWidth",
    "Proposal",
    "Schedule",
    "Score",
    "Spiral",
    "Swarm",
    "TopExchange",
    "WiseStep",
    "brighter",
    "levy_noise",
    "static",
    "uniform_noise",
]
