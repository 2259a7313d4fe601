"""Above 100 variables, under JAX's defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.stats import ortho_group

import jaxfly
from jaxfly import Integer, Real
from jaxfly._algorithms.cr_fm_nes.shape import Spindle
from jaxfly._algorithms.sqp import limited
from jaxfly._algorithms.sqp.projection import Region
from jaxfly._search.saving import named_arrays
from tests.helpers import slow, sphere

pytestmark = pytest.mark.usefixtures("users_defaults")
D = 101
BOX, TURN = [(-5, 5)] * D, ortho_group.rvs(D, random_state=0)
LANDSCAPES = {  # each with the error that 30,000 evaluations are to reach
    "a narrow bowl": (lambda x: jnp.sum(np.logspace(0, 4, D) * (TURN @ (x - 1)) ** 2), 1e-4),
    "walls": (lambda x: sphere(TURN @ (x - 1)) + jnp.sum(5 - x[:50]) * 9 - 800, 1e-2),
    "kinks": (lambda x: jnp.abs(TURN @ (x - 1)).sum(), 0.5),
    "steps": (lambda x: jnp.floor(4 * jnp.abs(TURN @ (x - 1))).sum(), 1),
    "ripples": (lambda x: jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * x) ** 2), 10),
    "an edge of NaN": (lambda x: jnp.where(x[0] > 1, jnp.nan, sphere(x - 1)), 1e-2),
    "huge values": (lambda x: 1e28 * sphere(x - 1), 1e22),
}


def landscape(x, which):
    return jax.lax.switch(which, [fun for fun, _ in LANDSCAPES.values()], x)


@pytest.mark.usefixtures("fused", "optimised")
@pytest.mark.parametrize(("width", "budget"), [(None, 1), slow(8, 2), slow(512, 8)])
@pytest.mark.parametrize("name", LANDSCAPES)
def test_it_solves_these(name, width, budget):
    options = {"algorithm": jaxfly.hybrid(width), "max_evals": 30_000 * budget, "x0": np.zeros(D)}
    result = jaxfly.minimize(landscape, BOX, args=list(LANDSCAPES).index(name), **options)
    assert result.fun < LANDSCAPES[name][1]
    assert width is None or result.nfev > 0.97 * width * result.nit
    assert not [name for name, leaf in named_arrays(result.state).items() if np.isnan(leaf).any()]


@pytest.mark.usefixtures("fused", "optimised")
def test_the_cloud_takes_over_at_once_on_steps_and_below_a_gradient():
    options = {"x0": np.zeros(D), "algorithm": jaxfly.hybrid(None)}
    steps = jaxfly.minimize(landscape, BOX, args=3, max_evals=30_000, pause_at=4, **options)
    assert steps.state.memory.stage == 9
    assert jaxfly.minimize(landscape, BOX, args=6, max_evals=D, **options).fun < 0.95e28 * D


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_few_constraints_beside_many_active_bounds():
    draws = np.random.default_rng(0)
    loads, worth = draws.uniform(size=(2, D)), draws.uniform(size=D)
    best = optimize.linprog(-worth, loads, [8, 8], np.ones((1, D)), [20], bounds=(0, 1))
    result = jaxfly.minimize(
        lambda x: -worth @ x,
        [(0, 1)] * D,
        constraints=lambda x: loads @ x - 8,
        equalities=lambda x: x.sum() - 20,
        max_evals=10_000,
    )
    assert result.success
    assert result.fun == pytest.approx(best.fun, abs=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_network_is_trained_for_each_target_under_jit_and_vmap():
    rngs = nnx.Rngs(0)
    net = nnx.Sequential(nnx.Linear(4, 24, rngs=rngs), jnp.tanh, nnx.Linear(24, 1, rngs=rngs))
    (graph, start), inputs = nnx.split(net), np.random.default_rng(0).normal(size=(40, 4))

    def loss(params, pace):
        return jnp.mean(
            (nnx.merge(graph, params)(inputs)[:, 0] - jnp.sin(pace * inputs[:, 0])) ** 2
        )

    def train(pace):
        return jaxfly.minimize(loss, x0=start, args=pace, max_evals=10_000).fun

    assert jax.jit(jax.vmap(train))(jnp.array([1.0, 1.5])).max() < 2e-3


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_noise():
    def measure(x, *, key):
        return sphere(x - 1) + 0.1 * jax.random.normal(key)

    result = jaxfly.minimize(measure, BOX, noisy=True, max_evals=30_000)
    assert sphere(result.x - 1) < 0.1
    assert result.fun == pytest.approx(float(sphere(result.x - 1)), abs=0.02)


@pytest.mark.slow
def test_fixed_variables_count_for_nothing():
    free = {"a": Real(-5, 5), "b": Real(1e-3, 10, log=True), "c": Integer(0, 5)}
    fixed = {"aa": Real(np.ones(120), np.ones(120)), "bb": Integer(3, 3)}

    def fun(p):
        return (p["a"] - 1) ** 2 + jnp.log(p["b"]) ** 2 + (p["c"] - 2) ** 2

    beside = jaxfly.minimize(fun, free | fixed)
    assert (beside.nfev, beside.pop_size) == (10_000, 7)
    assert beside.fun < 1e-9
    assert (set(beside.x["aa"].tolist()), beside.x["bb"]) == ({1}, 3)


def test_the_message_says_when_x0_is_unbeaten():
    def message(x0, **options):
        options = {"algorithm": "de", "max_evals": 200} | options
        return jaxfly.minimize(sphere, [(-5, 5)] * 2, x0=x0, **options).message

    assert "No point improved on x0" in message([0, 0])
    assert "x0" not in message([4, 4]) + message(None) + message([0, 0], target=0)
    assert "x0" not in message([1e-3, 0], known=([[0, 0]], [0]))


def test_the_two_loops_are_bfgs():
    draws = np.random.default_rng(0)
    steps, rows = draws.normal(size=(4, 9)), draws.normal(size=(2, 9))
    turns, inverse = steps * np.linspace(1, 3, 9), np.diag(diagonal := draws.uniform(1, 2, 9))
    steps, turns = (
        part / np.sqrt(np.sum(steps * turns, axis=1))[:, None] for part in (steps, turns)
    )
    for step, turn in zip(steps, turns, strict=True):
        keep = np.eye(9) - np.outer(step, turn)
        inverse = keep @ inverse @ keep.T + np.outer(step, step)
    pairs = limited.Pairs(
        *(np.vstack([np.zeros(9), part]) for part in (steps, turns)), diagonal, 1, 1, None
    )
    found = jax.jit(limited._times_inverse_hessian)(pairs, np.ones(9, bool), rows)
    np.testing.assert_allclose(found, rows @ inverse, atol=1e-4)


@jax.jit
def onto_simplex(aim):
    zero, one = jnp.zeros(50), jnp.ones(1)
    region = Region(zero, zero + 1, zero[None] + 1, -one, one, jnp.bool_(True), False)
    return region.nearest(aim, zero + 1, 0 * one).step


@given(st.integers(0, 99), st.sampled_from([0.01, 1, 30]))
def test_a_projection_is_exact(seed, size):
    aim = size * np.random.default_rng(seed).normal(size=50)
    level = max((np.cumsum(np.sort(aim)[::-1]) - 1) / np.arange(1, 51))
    np.testing.assert_allclose(onto_simplex(aim), np.maximum(aim - level, 0), atol=1e-4)


def test_the_spindle_follows_the_natural_gradient():
    """It makes the change nearest to `y y' - C` by Fisher's metric, if `v` is spread evenly."""
    d, draws = 12, np.random.default_rng(0)
    with jax.enable_x64(True):
        old = Spindle(jnp.ones(d), jnp.asarray(0.3 * np.sign(draws.normal(size=d))))
        z, small = jnp.asarray(draws.normal(size=(1, d))), jnp.array([1e-6])
        new = old.refitted(z, small, jnp.zeros(d), 10.0, np.inf)

        def whitened(numbers):
            scales, axis = numbers.reshape(2, d)
            back = jnp.linalg.inv(old.stretched(jnp.eye(d))) * scales[None]
            return back @ (jnp.eye(d) + jnp.outer(axis, axis)) @ back.T

        before, after = (jnp.concatenate([s.scales, s.axis]) for s in (old, new))
        slopes = np.reshape(jax.jacobian(whitened)(before), (d * d, -1))
        wanted = np.linalg.lstsq(slopes, (np.outer(z, z) - np.eye(d)).ravel(), rcond=None)[0]
        rate = 1e-6 * np.tanh(5.2 / (0.23 * d + 25))
        np.testing.assert_allclose((after - before)[d:] / rate, wanted[d:], atol=1e-6)


@pytest.mark.usefixtures("fused", "optimised")
def test_cr_fm_nes_learns_scales_and_a_long_direction():
    def cigar(x):
        y = (x - 1) * np.logspace(0, 1, 20)
        return y.mean() ** 2 + 1e3 * jnp.var(y)

    assert (
        jaxfly.minimize(cigar, [(-5, 5)] * 20, algorithm="cr-fm-nes", max_evals=15_000).fun < 1e-6
    )
