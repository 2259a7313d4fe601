"""The step of Levenberg and Marquardt, with its damping set by a radius as in More 1978."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core.squares import orthogonalised, summed

_TRIES, _LEEWAY = 5, 1.2


def damped_step(
    slopes: Array, rest: Array, radius: Array, walls: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The `z` with the least `|slopes @ z + rest|` within about `radius`, and between the `walls`.

    Also `root`, where `root @ root.T` is the inverse of the damped `slopes.T @ slopes`.
    """
    d, eps = len(rest), jnp.finfo(rest.dtype).eps
    below, above = walls or (jnp.full_like(rest, -jnp.inf), jnp.full_like(rest, jnp.inf))

    def improve(_: int, now: tuple[Array, ...]) -> tuple[Array, ...]:
        damping, is_held, held, *_last = now
        free = jnp.where(is_held[None], 0, slopes)
        columns = jnp.concatenate([free.T, (rest + summed(slopes * held[None]))[None]])
        # Beside sqrt(damping) * I, the elimination leaves the step and the inverse factor.
        beside = jnp.sqrt(damping) * jnp.eye(d + 1, d, dtype=rest.dtype)
        left, factor = orthogonalised(jnp.concatenate([columns, beside], axis=1))
        left = left[:, d:] / jnp.sqrt(damping)
        z, root = left[d], (left[:d] / jnp.diagonal(factor)[:d, None]).T

        length, step = jnp.sqrt(summed(z**2)), z + held
        is_long = length > _LEEWAY * radius
        more = (length / radius - 1) / summed(summed(root.T * (z / length)[None]) ** 2)
        inside = jnp.clip(step, below, above)
        hits = (inside != step) & (~is_long | (inside == 0))
        damping += jnp.where(is_long & ~hits.any(), more, 0)
        step = jnp.clip(held + z * jnp.where(is_long, radius / length, 1), below, above)
        return damping, is_held | hits, jnp.where(hits, inside, held), step, root

    gradient = summed(slopes.T * rest[None])
    is_pressed = ((below >= 0) & (gradient >= 0)) | ((above <= 0) & (gradient <= 0))
    first = (eps**2, is_pressed, 0 * rest, 0 * rest, jnp.zeros_like(slopes))
    *_, step, root = lax.fori_loop(0, min(d + 1, _TRIES), improve, tuple(map(jnp.asarray, first)))
    return step, root
