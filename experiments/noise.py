"""`hybrid` on a sphere of 10 variables under noise of deviation 0.1, for 20,000 evaluations."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from experiments import common


def truth(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2, axis=-1)


def measured(x: jax.Array, *, key: jax.Array) -> jax.Array:
    return truth(x) + 0.1 * jax.random.normal(key)


def main() -> None:
    result = jaxfly.minimize(measured, [(-5, 5)] * 10, noisy=True, max_evals=20_000, runs=50)
    pairs = np.column_stack([truth(result.x), result.fun]).astype(float).round(6).tolist()
    rows = [{"true": true, "reported": reported} for true, reported in pairs]
    common.save("noise", rows, environment=common.environment())


if __name__ == "__main__":
    main()
