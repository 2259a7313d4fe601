"""A cloud for many variables, at a cost linear in their number. Its shape is CR-FM-NES's.

Ranks would take tens of evaluations per variable to find its size, so it reads values. A mirrored
pair about the centre tells the slope along a draw and the rise on both sides. The centre steps to
the bottom of that bowl, whatever the size, which is then only how far the landscape is smoothed.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfly._algorithms.cr_fm_nes.shape import Spindle
from jaxfly._algorithms.hybrid.kinds import Kind, Scene
from jaxfly._core.rank import Score
from jaxfly._core.tree import Node, product, select
from jaxfly.parts import Context, Proposal, random

_REMEMBERED = 40  # pairs
_BLUR = 0.55  # the rise that it aims for, in slopes times the root of `d`
_KEPT_PROMISE, _LEAST_TRUST, _MOST_TRUST = 0.3, 0.003, 1.5
_SETTLING = 0.1  # the share of the budget in which its steps shrink to nothing
_OUTLIER = 30  # typical differences from the centre's value
_REVIEW = 30  # evaluations per variable, after each of which the centre must be lower


class Bowl(Node):
    """Running means over pairs, in the objective's units per draw."""

    slope: Array
    rise: Array
    scatter: Array  # of the rise


class Drift(Kind):
    """Points are `centre +- size * shape(z)`, in the last rows. The very last is the centre."""

    centre: Array
    size: Array
    shape: Spindle
    path: Array
    bowl: Bowl
    trust: Array  # the share of the bowl's step that it takes
    level: Array  # the centre's last value
    promise: Array  # the last step's gain, if the slope held
    promised: Array  # a running mean of that
    gained: Array  # and of the real gain
    price: Array  # of a unit of violation
    reviewed: Array  # the level at the last review
    waited: Array  # evaluations since
    age: Array

    @classmethod
    def start(cls, key: Array, centre: Array, unit: Array, like: Score) -> Self:
        one, nothing, zero = jnp.ones((), centre.dtype), jnp.zeros_like(like.value), jnp.int32(0)
        shape, bowl = Spindle.start(key, jnp.ones_like(unit)), Bowl(nothing, nothing, nothing)
        never, still = nothing + jnp.inf, jnp.zeros_like(centre)
        unknown = dict.fromkeys(("level", "promise", "promised", "gained", "price"), nothing)
        return cls(
            centre, unit, shape, still, bowl, one, **unknown, reviewed=never, waited=zero, age=zero
        )

    def propose(self, key: Array, rows: int, scene: Scene, context: Context) -> Proposal:
        z = self.blank_note(scene.latest.x)
        z = random.kept(random.normal(key, z.shape)).astype(z.dtype)
        steps = (self.size * self.shape.scales)[None] * self.shape.stretched(z)
        pairs = self.centre[None] + jnp.stack([steps, -steps], axis=1).reshape(2 * len(z), -1)
        spare = jnp.tile((self.centre + scene.best.x) / 2, (1 - rows % 2, 1))
        return Proposal.whole(jnp.concatenate([spare, pairs, self.centre[None]]), z)

    def blank_note(self, x: Array) -> Array:
        return jnp.zeros_like(x[: (len(x) - 1) // 2])

    def learn(self, proposal: Proposal, score: Score, scene: Scene, context: Context) -> Self:
        z, live = proposal.note, proposal.live
        is_whole = live[-1 - 2 * len(z) : -1].reshape(-1, 2).all(axis=1)
        pairs = jnp.maximum(is_whole.sum(), 1).astype(z.dtype)
        priced = self._priced(score, live, pairs)
        level, above = _heights(score, live, priced.price)
        ahead, behind = above[-1 - 2 * len(z) : -1].reshape(-1, 2).T
        slopes, rises = (jnp.where(is_whole, ahead + sign * behind, 0) / 2 for sign in (-1, 1))

        measured = priced._measured(slopes, rises, is_whole, pairs)._judged(level, pairs)
        learnt = measured._moved(z, slopes, pairs, scene, context)._resized(
            slopes.any(), pairs, context
        )
        bowl = measured.bowl
        merits = jnp.where(is_whole, jnp.clip(_ratio(bowl.rise - rises, bowl.scatter), -2, 2), 0)
        # A path that leads nowhere would stretch the cloud along it without end.
        path = jnp.clip(learnt._kept / _KEPT_PROMISE, 1e-3, 1).astype(z.dtype) * learnt.path
        shape = self.shape.refitted(z, merits.astype(z.dtype) / pairs, path, 2 * pairs, pairs)
        # From a centre that fails, it falls back on the best point.
        fallen = self.replace(centre=scene.best.x, trust=self.trust / 2)
        learnt = select(jnp.isfinite(level), learnt.replace(shape=shape, age=self.age + 1), fallen)

        d = len(self.centre)
        waited = self.waited + jnp.minimum(live.sum(dtype=jnp.int32), d)
        passes = (waited > _REVIEW * d) & (level < self.reviewed)
        return learnt.replace(
            reviewed=jnp.where(passes, level, self.reviewed), waited=jnp.where(passes, 0, waited)
        )

    def is_over(self, scene: Scene, context: Context) -> Array:
        return self.waited > _REVIEW * len(self.centre)

    @property
    def _kept(self) -> Array:
        """The share of their promise that its steps have kept."""
        return _ratio(self.gained, self.promised)

    def _rate(self, pairs: Array) -> Array:
        """One over the rounds in which it sees every direction."""
        return jnp.minimum(pairs / len(self.centre), 0.1)

    def _priced(self, score: Score, live: Array, pairs: Array) -> Self:
        """The price rises while the centre breaks a constraint, and falls slowly while not."""
        usable = live & (score.violation < jnp.inf)
        in_value, in_violation = (
            jnp.mean(jnp.abs(part - part[-1]), where=usable)
            for part in (score.value, score.violation)
        )
        first = jnp.where(in_violation > 0, jnp.where(in_value > 0, in_value / in_violation, 1), 0)
        change = jnp.exp(self._rate(pairs) * jnp.where(score.violation[-1] > 0, 1, -0.3))
        price = jnp.where(
            self.price > 0, self.price * jnp.where(in_violation > 0, change, 1), first
        )
        return self.replace(
            price=jnp.where(jnp.isfinite(price), price, self.price).astype(first.dtype)
        )

    def _measured(self, slopes: Array, rises: Array, is_whole: Array, pairs: Array) -> Self:
        rate = jnp.clip(pairs / _REMEMBERED, 1 / (self.age + 1), 1).astype(slopes.dtype)

        def follow(old: Array, seen: Array) -> Array:
            return old + rate * (jnp.sum(seen, where=is_whole) / pairs - old)

        rise = follow(self.bowl.rise, rises)
        slope = follow(self.bowl.slope, 1.25 * jnp.abs(slopes))  # a normal's deviation
        scatter = follow(self.bowl.scatter, 1.25 * jnp.abs(rises - rise))
        return self.replace(bowl=Bowl(slope, rise, scatter))

    def _judged(self, level: Array, pairs: Array) -> Self:
        """Where slopes are mostly noise, steps gain less than they promise, and must shorten."""
        rate = jnp.maximum(self._rate(pairs), 1 / (self.age + 1)).astype(level.dtype)
        gained = self.gained + rate * (jnp.where(self.age > 0, self.level - level, 0) - self.gained)
        promised = self.promised + rate * (self.promise - self.promised)
        excess = jnp.clip(_ratio(gained, promised), -2, 1) - _KEPT_PROMISE
        trust = self.trust * jnp.exp(jnp.where(self.age > 2, rate * excess, 0))
        trust = jnp.clip(trust, _LEAST_TRUST, _MOST_TRUST).astype(self.trust.dtype)
        return self.replace(level=level, gained=gained, promised=promised, trust=trust)

    def _moved(self, z: Array, slopes: Array, pairs: Array, scene: Scene, context: Context) -> Self:
        d, bowl = len(self.centre), self.bowl
        weights = jnp.clip(_ratio(slopes, bowl.slope), -4, 4).astype(z.dtype)
        to_bottom = 1 / jnp.maximum(2 * _ratio(bowl.rise, bowl.slope) * (1 + pairs / d), pairs)
        settling = jnp.minimum(scene.left / (_SETTLING * context.horizon), 1)
        length = (self.trust * settling * to_bottom).astype(z.dtype)
        downhill = -self.shape.scales * self.shape.stretched(product(weights, z))
        fade = (4 + pairs / d) / (d + 4 + 2 * pairs / d)
        return self.replace(
            centre=jnp.clip(
                self.centre + length * self.size * downhill, context.lower, context.upper
            ),
            path=(1 - fade) * self.path
            + jnp.sqrt(fade * (2 - fade) / pairs / (1 + pairs / d)) * downhill,
            promise=length * jnp.sum(weights * slopes),
        )

    def _resized(self, has_slope: Array, pairs: Array, context: Context) -> Self:
        """Towards each variable's distance from the optimum; and up, on a plateau."""
        d, bowl = len(self.centre), self.bowl
        aim = _BLUR * jnp.sqrt(self.trust * d)
        gap = jnp.clip(jnp.log(aim / jnp.maximum(_ratio(bowl.rise, bowl.slope), 1e-3)), -3, 2)
        # A wide cloud's centre flees to the walls if the landscape only cares for its direction.
        on_walls = jnp.mean((self.centre <= context.lower) | (self.centre >= context.upper))
        most_gap = jnp.maximum(6 * (self._kept - 2 * _KEPT_PROMISE), -1)
        gap = jnp.where(on_walls > 0.02, jnp.minimum(gap, most_gap), gap)
        growth = jnp.exp(jnp.where(has_slope, self._rate(pairs) * gap * 0.35, 0.2))
        widest = jnp.where(context.space.is_bent, 1, context.width / 4)
        most = 1 / jnp.mean(self.size * self.shape.scales / widest, where=context.width > 0)
        return self.replace(size=self.size * jnp.minimum(growth, most).astype(self.size.dtype))


def _heights(score: Score, live: Array, price: Array) -> tuple[Array, Array]:
    """The centre's priced value, and each row's above that. Failures and outliers are capped."""
    values = score.value + jnp.where(score.violation > 0, price * score.violation, 0)
    above = jnp.where(score.violation < jnp.inf, values - values[-1], jnp.inf)
    differs = live & jnp.isfinite(above) & (above != 0)
    typical = jnp.where(differs.any(), jnp.exp(jnp.mean(jnp.log(jnp.abs(above)), where=differs)), 1)
    capped = jnp.clip(above, -_OUTLIER * typical, _OUTLIER * typical)
    return values[-1], jnp.where(jnp.isfinite(above), capped, 3 * typical)


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / below, 0)
