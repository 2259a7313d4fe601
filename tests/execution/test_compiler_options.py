"""No compiler option changes a value by more than rounding. These run with XLA's own defaults."""

from tests.helpers import script


def test_the_fused_loop_reports_the_objectives_true_value():
    """With 512-bit vectors, JAX 0.10.2 gets `arctan` wrong."""
    script(
        """
        import numpy as np
        from jaxfly._api import loop_choice

        loop_choice.suits_python_loop = lambda *job, once=False: False
        result = jaxfly.minimize(
            lambda x: jnp.sum(jnp.arctan(x) ** 2), [(-5, 5)] * 1000, algorithm="de", max_evals=500
        )
        np.testing.assert_allclose(result.fun, np.sum(np.arctan(result.x) ** 2), rtol=1e-4)
        """,
        XLA_FLAGS="",
    )


def test_elementary_functions_sums_and_products_are_right_under_every_set_of_options():
    script(
        """
        import numpy as np
        from jaxfly._execution import programs

        names = "sin cos tan arcsin arccos arctan sinh cosh tanh exp expm1 log log1p sqrt cbrt"
        names = names.split()
        sets = [v for k, v in vars(programs).items() if k.isupper() and isinstance(v, tuple)]
        assert programs.QUICK in sets
        jax.config.update("jax_enable_x64", True)
        xs = [np.linspace(0.01, 0.99, 1000, dtype=dtype) for dtype in ("float32", "float64")]

        def values(xs, xp=jnp):
            return [getattr(xp, name)(x) for name in names for x in xs]

        swarms = np.random.default_rng(0).random((25, 50, 20), dtype="float32")

        def sums_and_products(x):
            return (x**2).sum(axis=-1, keepdims=True) + x @ x.swapaxes(1, 2)

        for options in sets:
            found = programs.jitted(values, xs, options=options)(xs)
            np.testing.assert_allclose(found, values(xs, np), rtol=1e-5, err_msg=str(options))
            found = programs.jitted(sums_and_products, swarms, options=options)(swarms)
            expected = sums_and_products(swarms)
            np.testing.assert_allclose(found, expected, rtol=1e-5, err_msg=str(options))
        """,
        XLA_FLAGS="",
    )
