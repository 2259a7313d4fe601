"""What a search for every optimum remembers."""

from jax import Array

from jaxfly._algorithms.niches.account import Account
from jaxfly._algorithms.niches.archive import Archive
from jaxfly._algorithms.niches.fireflies import Fireflies
from jaxfly._algorithms.niches.judge import Judge
from jaxfly._algorithms.niches.lane import Lane
from jaxfly._core.rank import Swarm
from jaxfly._core.tree import Node


class Memory(Node):
    swarm: Swarm
    best: Swarm
    fireflies: Fireflies
    lanes: Lane  # with a row for each
    judge: Judge
    archive: Archive
    account: Account
    followed: Array  # the best value from which a descent has been sent
