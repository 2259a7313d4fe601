"""States of every stored format go on. If one fails, a change to a state needs a migration."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import serialization

import jaxfly
from jaxfly._core import files
from jaxfly._search.migration import moved
from jaxfly._search.saving import named_arrays
from tests.helpers import BOX, small, sphere

DATA = Path(__file__).parent / "data"
STORED = sorted(DATA.glob("format*/states/*.npz"))


def go_on(name, saved, **options):
    return jaxfly.minimize(sphere, BOX, algorithm=small(name, 4), state=saved, **options)


def test_every_algorithm_has_a_state_in_the_latest_format():
    latest = DATA.glob(f"format{files.FORMAT_VERSION}/states/*.npz")
    assert sorted(path.stem for path in latest) == sorted(jaxfly.ALGORITHMS)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_state_still_fits(path):
    saved = jaxfly.load_state(path)
    assert jax.eval_shape(lambda: go_on(path.stem, saved, max_iter=9)).swarm.shape == (4, 3)
    assert saved["nit"] > 0


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_hybrid_is_kept_whole_and_goes_on_frugally_to_the_optimum(version):
    saved = jaxfly.load_state(DATA / f"format{version}/states/hybrid.npz")
    reopened = named_arrays(go_on("hybrid", saved, max_iter=900, pause_at=5).state)
    for name in saved.keys() - {"status"}:
        np.testing.assert_array_equal(reopened[moved(name)], saved[name], name)
    result = go_on("hybrid", saved, max_iter=900)
    assert result.fun < 1e-20
    assert "sweep" not in result.state.memory.searches


@pytest.mark.parametrize(("name", "width"), [("frugal", 7), ("wide", 32), ("constrained", 32)])
def test_each_schedule_of_hybrid_still_fits(name, width):
    saved = jaxfly.load_state(DATA / f"format3/schedules/{name}.npz")
    options = {"constraints": lambda x: x[0]} if name == "constrained" else {}
    resumed = jax.eval_shape(lambda: jaxfly.minimize(sphere, BOX, state=saved, **options))
    assert resumed.pop_size == width


@pytest.mark.parametrize(("name", "width"), [("large", 17), ("large-filled", 32)])
def test_the_schedule_for_many_variables_still_fits(name, width):
    saved = jaxfly.load_state(DATA / f"format3/schedules/{name}.npz")
    resumed = jax.eval_shape(lambda: jaxfly.minimize(sphere, [(-5, 5)] * 101, state=saved))
    assert resumed.pop_size == width


@pytest.mark.slow
def test_a_state_of_format_2_keeps_its_fixed_variables_its_units_and_its_schedule():
    saved = jaxfly.load_state(DATA / "sizes/hybrid-format2.npz")
    problem = {"bounds": [(None, None)] * 110 + [(1, 1)], "x0": np.linspace(-1, 1, 111)}
    result = jaxfly.minimize(sphere, **problem, state=saved, max_iter=600)
    assert (result.nit, result.state.best.x.shape) == (600, (111,))
    assert result.fun < saved["best.fun"] / 2
    optimizer = jaxfly.Optimizer("hybrid", **problem)
    assert optimizer.result(optimizer.resume(saved)).x @ np.eye(111)[0] == pytest.approx(
        jaxfly.minimize(sphere, **problem, state=saved, max_iter=600, pause_at=5).x[0]
    )


def test_an_optax_checkpoint_of_format_2_goes_on():
    def loss(params):
        return sphere(params - 1)

    params, tx = np.zeros(3), jaxfly.as_optax(jaxfly.hybrid(32), jaxfly.Box(-5.0, 5.0))
    stored = (DATA / "optax/hybrid-format2.msgpack").read_bytes()
    state = serialization.from_bytes(tx.init(params), stored)
    assert (state.run.nit, state.run.best.fun > 1e-3) == (1, True)
    step = jax.jit(functools.partial(tx.update, None, value_fn=loss))
    for _ in range(9):
        state = step(state, params)[1]
    assert state.run.best.fun < 1e-9


def test_a_state_of_format_1_is_refused_by_another_algorithm():
    with pytest.raises(ValueError, match="another algorithm"):
        go_on("hybrid", jaxfly.load_state(DATA / "format1/states/de.npz"))
