import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import jaxfly
from jaxfly._algorithms.hybrid import stages

D = 6
TURN = ortho_group.rvs(D, random_state=0)


def landscape(x, turn, stretch, ripple, unit=1.0, scale=1.0, shift=0.0):
    z = stretch * (turn @ (x / unit - 1.3))
    return shift + scale * jnp.sum(z**2 + ripple * (1 - jnp.cos(2 * jnp.pi * z)))


def solve(turn, stretch, ripple, unit=1.0, scale=1.0, shift=0.0, max_evals=18_000, start=-4.0):
    unit = unit * np.ones(D)
    args = (turn, stretch * np.ones(D), float(ripple), unit, scale, shift)
    box = jaxfly.Box(-5 * unit, 5 * unit)
    return jaxfly.minimize(
        landscape, box, args=args, x0=start * unit, runs=10, max_evals=max_evals, history=True
    )


def first_global_stage(result):
    return [
        next(stage for stage in run if stage > stages.SCOUT)
        for run in result.history.info["stage"].tolist()
    ]


def test_it_learns_a_rotated_ill_conditioned_bowl():
    assert solve(TURN, np.logspace(0, 3, D), 0, max_evals=6000).fun.max() < 1e-10


def test_a_separable_landscape_gets_the_colony_first_and_is_solved():
    result = solve(np.eye(D), 1, 10)
    assert set(first_global_stage(result)) == {stages.COLONY}
    assert np.sum(result.fun < 1e-8) >= 9


def test_a_rotated_rugged_landscape_gets_the_wide_cloud_first():
    result = solve(TURN, 1, 10)
    assert first_global_stage(result).count(stages.WIDE) >= 9
    assert np.median(result.fun) < 2.5


def test_units_scale_and_shift_do_not_matter():
    plain, units = solve(TURN, 1, 10), 2.0 ** np.array([-30, 0, 66, 3, -7, 20])
    np.testing.assert_array_equal(
        solve(TURN, 1, 10, unit=units, scale=2.0**-40).x / units[None], plain.x
    )
    early = solve(TURN, 1, 10, max_evals=500)  # before the shift's rounding can tie two values
    np.testing.assert_array_equal(solve(TURN, 1, 10, shift=-1000.0, max_evals=500).x, early.x)


def test_a_nearly_perfect_x0_is_polished():
    result = solve(TURN, 1, 0, start=1.3 + 1e-5, max_evals=3000)
    assert result.fun.max() < 1e-20


def test_it_solves_a_constrained_mixed_design():
    problem = jaxfly.problems.get("brajevic2015/helical_spring")
    result = problem.solve(runs=50, max_evals=50_000)
    assert result.success.all()
    assert np.sum(np.abs(result.fun / problem.f_opt - 1) < 1e-4) >= 45


def test_it_copes_with_100_000_variables():
    d = 100_000
    box = jaxfly.Box(np.float32(-1) * np.ones(d, np.float32), np.float32(1))
    result = jaxfly.minimize(lambda x: jnp.mean((x - 0.3) ** 2), box, max_iter=25, history=True)
    assert (np.diff(result.history.fun[5:]) < 0).any()
    assert result.fun < result.history.fun[0] / 2
    assert sum(leaf.size for leaf in jax.tree.leaves(result.state)) < 200 * d


@pytest.mark.parametrize("d", [1, 150])
def test_it_converges_in_float32_with_one_variable_or_a_diagonal(d):
    with jax.enable_x64(False):
        weights = jnp.logspace(0, 2, d)
        result = jaxfly.minimize(
            lambda x: jnp.sum(weights * (x - 0.3) ** 2), [(-1, 1)] * d, max_evals=40_000
        )
    assert result.fun < 1e-7
