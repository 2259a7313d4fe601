"""CR-FM-NES: an evolution strategy whose cost is linear in the variables."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cma_es.cloud import usual_population
from jaxfly._algorithms.cr_fm_nes.shape import Spindle
from jaxfly._core import checks, rank
from jaxfly._core.rank import Score, Swarm
from jaxfly._core.tree import Node, dot, product, select
from jaxfly.parts import Algorithm, Context, Proposal, random

_SMALLEST, _LARGEST = 1e-20, 1e4  # sizes, between which it does not restart


class Memory(Node):
    swarm: Swarm
    centre: Array
    size: Array
    shape: Spindle
    size_path: Array
    shape_path: Array


class CrFmNes(Algorithm):
    """See `jaxfly.cr_fm_nes`."""

    sigma: float

    def for_dimension(self, dim: int) -> Self:
        return self.replace(pop_size=self.pop_size or 2 * math.ceil(usual_population(dim) / 2))

    def init(self, key: Array, swarm: Swarm, context: Context) -> Memory:
        given = (jnp.arange(self.pop_size) < context.starts) | (context.starts == 0)
        centre = swarm.x[rank.brightest(swarm.score, given)]
        still, size = jnp.zeros_like(centre), jnp.ones((), centre.dtype)
        return Memory(swarm, centre, size, Spindle.start(key, still + 1), still, still)

    def propose(self, key: Array, memory: Memory, context: Context) -> Proposal:
        n, d = memory.swarm.x.shape
        z = random.normal(key, (math.ceil(n / 2), d)).astype(memory.centre.dtype)
        scales = self._unit(context) * memory.size * memory.shape.scales
        steps = scales[None] * memory.shape.stretched(z)
        x = memory.centre[None] + jnp.concatenate([steps, -steps])[:n]
        outside = x - jnp.clip(x, context.lower[None], context.upper[None])
        strayed = jnp.sum((outside / jnp.where(scales > 0, scales, 1)[None]) ** 2, axis=1)
        return Proposal.whole(x, (z, strayed / math.sqrt(d)))

    def update(
        self, key: Array, memory: Memory, proposal: Proposal, score: Score, context: Context
    ) -> Memory:
        (z, strayed), n, d = proposal.note, self.pop_size, len(memory.centre)
        lengths = jnp.tile(jnp.linalg.norm(z, axis=1), 2)[:n]
        failed = score.violation == jnp.inf
        # Beyond a wall nothing changes, so without a fine the scales would grow there unchecked.
        fine = strayed * jnp.mean(jnp.abs(score.value - score.value.min()), where=~failed)
        values = jnp.where(failed, lengths, score.value + jnp.where(fine > 0, fine, 0))
        places = rank.ranks(score.replace(value=values.astype(score.value.dtype))).astype(z.dtype)
        count = jnp.maximum(n - failed.sum(), 1).astype(z.dtype)
        merits = jnp.maximum(math.log(n / 2 + 1) - jnp.log(places + 1), 0)
        parents = merits.sum() ** 2 / jnp.sum(merits**2)

        def per_draw(weights: Array, mirror: int) -> Array:
            return weights[: len(z)] + mirror * jnp.pad(weights[len(z) :], (0, n % 2))

        def shift(weights: Array) -> Array:
            return product(per_draw(weights, -1), z)

        def follow(path: Array, rate: Array, step: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * parents) * step

        size_path = follow(
            memory.size_path, (parents + 2) / (d + parents + 5), shift(merits / merits.sum())
        )
        stride = jnp.linalg.norm(size_path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2)))
        boldness = _boldness(d) * min(1, math.sqrt(n / d)) * jnp.sqrt(count / n)
        merits *= jnp.where(stride >= 1, jnp.exp(boldness * (lengths - lengths.mean())), 1)
        weights = merits / merits.sum() - 1 / n
        stagnating = jnp.tanh((0.024 * count + 0.7 * d + 20) / (d + 12))
        converging = 2 * jnp.tanh((0.025 * count + 0.75 * d + 10) / (d + 4))
        rate = jnp.where(stride >= 1, 1, jnp.where(stride >= 0.1, stagnating, converging))

        step = memory.shape.scales * memory.shape.stretched(shift(weights))
        shape_path = follow(memory.shape_path, (4 + parents / d) / (d + 4 + 2 * parents / d), step)
        deviation = self._unit(context) * memory.size
        reach = deviation * memory.shape.scales
        learnt = Memory(
            swarm=proposal.into(memory.swarm, score),
            centre=jnp.clip(
                memory.centre + deviation * step, context.lower - reach, context.upper + reach
            ),
            size=memory.size * jnp.exp(rate * dot(weights, lengths**2 - d) / (2 * d)),
            shape=memory.shape.refitted(z, per_draw(weights, 1), shape_path, count, parents),
            size_path=size_path,
            shape_path=shape_path,
        )
        span = learnt.size * learnt.shape.scales.max() * (1 + jnp.linalg.norm(learnt.shape.axis))
        fresh = self.init(key, learnt.swarm, context.replace(starts=0))
        return select((span > _SMALLEST) & (span < _LARGEST), learnt, fresh)

    def info(self, memory: Memory) -> dict[str, Array]:
        return {"sigma": self.sigma * memory.size}

    def _unit(self, context: Context) -> Array:
        """The first deviations. About `x0`, the box's own unit is the user's `scale`."""
        is_bent = context.space is not None and context.space.is_bent
        return jnp.minimum(self.sigma * context.width, jnp.where(is_bent, 1, jnp.inf))


def _boldness(dim: int) -> float:
    """The `h` with `(1 + h^2) exp(h^2 / 2) = 0.24 (dim + 10)`."""
    from scipy.special import lambertw  # here, since it is slow to import

    return math.sqrt(2 * lambertw(0.12 * (dim + 10) * math.exp(0.5)).real - 1)


def cr_fm_nes(pop_size: int | None = None, *, sigma: float = 0.1) -> Algorithm:
    """CR-FM-NES (Nomura & Ono 2022), whose time and memory per point are linear in `d`.

        x = m +- sigma * N(0, D (1 + v v') D),   for a `pop_size` of about 4 + 3 ln d by default

    It learns a scale for each variable, `D`, and one long direction, `v`, by the natural gradient
    of the ranks. While `m` is on the move, longer draws weigh more. `m` starts at `x0`, or at the
    best of the first swarm. `sigma` starts as a share of each variable's width, or at `scale` if
    that is less.

    Beyond the paper, points are clipped to the box and fined for it, no scale changes by more than
    half in one generation, and a cloud that has vanished or exploded starts again.
    """
    n = 0 if pop_size is None else checks.count("pop_size", pop_size, 4)
    return CrFmNes(n, checks.number("sigma", sigma, 1e-12, 10))
