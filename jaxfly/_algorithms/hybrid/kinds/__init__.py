"""The kinds of search that `hybrid` is made of, a file for each, and what they have in common."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, PyTree, when_on_cpu
from jaxfly.parts import Context, Proposal


class Scene(Node):
    """What the searches know of each other.

    Attributes:
        best: The best point that any has found.
        left: The rounds that the budget still allows.
        latest: The last points evaluated.
        first: The first swarm, until a search other than a descent or the probe has run.
    """

    best: Swarm
    left: Array
    latest: Swarm
    first: Swarm


class Kind(Node):
    """One search under way. Its class method `start` takes whatever that kind starts from.

    A schedule decides who gets how many rows of a batch, and what starts when a search is over.
    `context.constraints` holds a search's own rows.
    """

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        """So many points. Those that it has no use for are not `live`, and may go to another."""
        raise NotImplementedError

    def blank_note(self, x: Array) -> PyTree:
        """What stands for its proposal's note in a round when the batch `x` is another's."""
        return None

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        """After its points were evaluated. `scene` is as it was when they were proposed."""
        raise NotImplementedError

    def is_over(self, scene: Scene, context: Context) -> Array:
        """Whether it has converged, stalled or fallen hopelessly behind."""
        raise NotImplementedError

    def propose_if(
        self, is_turn: Array, otherwise: Proposal, key: Array, scene: Scene, context: Context
    ) -> Proposal:
        """Its points in place of `otherwise`. An accelerator works them out either way."""
        blank = otherwise.replace(note=self.blank_note(otherwise.x))
        return when_on_cpu(
            is_turn, lambda _: self.propose(key, len(blank.x), scene, context), blank
        )

    def learn_if(
        self, is_turn: Array, proposal: Proposal, score: Score, scene: Scene, context: Context
    ) -> Self:
        own = proposal.replace(live=proposal.live & is_turn)
        return when_on_cpu(is_turn, lambda now: now.learn(own, score, scene, context), self)


def rounds_left(context: Context) -> Array:
    return context.horizon * (1 - context.progress)


def with_limits(context: Context, values: Array) -> Context:
    """With the constraints' values at one search's own rows."""
    return context.replace(constraints=context.constraints.replace(values=values))


def spread(batch: Swarm, context: Context) -> Array:
    """The root mean square distance from the first member, in widths."""
    offsets = (batch.x - batch.x[:1]) / jnp.where(context.width > 0, context.width, 1)[None]
    return jnp.sqrt(jnp.mean(offsets**2))


def closeness(value: Array) -> Array:
    """Values that differ by less are those of one optimum."""
    return jnp.sqrt(jnp.finfo(value.dtype).eps) * jnp.abs(value)
