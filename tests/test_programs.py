"""What is compiled, when it is compiled again, and what it keeps alive."""

import functools
import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfly
from jaxfly._execution import choice, programs
from jaxfly._execution.packing import pack
from tests.helpers import BOX, sphere

solve = functools.partial(
    jaxfly.minimize,
    bounds=BOX,
    algorithm=jaxfly.de(10, weight=0.7, crossover_rate=0.9),
    max_iter=150,
)


def test_a_new_objective_or_history_does_not_compile_the_algorithm(compilations):
    with compilations() as seen:
        jax.clear_caches()
        solve(sphere)
    assert seen.count("jit(_begin)") == seen.count("jit(_step)") == 1
    with compilations() as seen:
        solve(lambda x: jnp.abs(x - 0.123).sum(), constraints=lambda x: x[0], history=3)
        solve(lambda x: np.abs(x).sum(), jit=False)
    assert "jit(_evaluate)" in seen
    assert not {"jit(_begin)", "jit(_step)"} & set(seen)


@pytest.mark.usefixtures("either_loop")
def test_the_same_code_over_new_arrays_compiles_nothing(compilations):
    def go(centre):
        return solve(lambda x: sphere(x - centre)).x

    go(np.zeros(3))
    with compilations() as seen:
        found = go(np.ones(3))
    assert not seen
    np.testing.assert_allclose(found, 1, atol=1e-3)


class Model:
    centre = 0.5

    def loss(self, x):
        return sphere(x - self.centre)

    def outside(self, x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        call = functools.partial(lambda c, x: ((np.asarray(x) - c) ** 2).sum(-1), self.centre)
        return jax.pure_callback(call, shape, x, vmap_method="broadcast_all")


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("method", ["loss", "outside"])
def test_changed_data_is_never_answered_from_an_old_program(method):
    model = Model()
    for model.centre in (0.5, -1.0, np.full(3, 2.0)):
        np.testing.assert_allclose(solve(getattr(model, method)).x, model.centre, atol=1e-3)
    model.centre[:] = 3
    np.testing.assert_allclose(solve(getattr(model, method)).x, 3, atol=1e-3)


def test_large_arrays_inside_a_jit_tell_functions_apart():
    def objective(last):
        data = jnp.zeros(100_000).at[-1].set(last)
        return jax.jit(lambda x: sphere(x - data.sum()))

    first, second = objective(1), objective(2)
    np.testing.assert_allclose([solve(first).x[0], solve(second).x[0]], [1, 2], atol=1e-3)


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_closed_over_arrays_are_freed_with_their_function(wrap):
    def objective(data):
        return wrap(lambda x: jnp.mean((data - x[0]) ** 2))

    data = jnp.ones(1000)
    alive = weakref.ref(data)
    result = solve(objective(data))
    del data
    gc.collect()
    gc.collect()  # the first frees the function, and with it the program that held the array
    assert alive() is None
    assert result.x[0] == pytest.approx(1, abs=1e-3)


def test_a_closed_over_tracer_does_not_leak_and_is_seen_on_resuming():
    paused = solve(sphere, pause_at=0).state

    def go(centre):
        return solve(lambda x: sphere(x - centre) - 100, state=paused).x[0]

    with jax.checking_leaks():
        assert jax.jit(go)(1.0) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(jax.vmap(go)(jnp.array([1.0, 2.0])), [1, 2], atol=1e-3)


def test_an_objective_may_use_a_callers_named_axis():
    def go(centre):
        return solve(lambda x: sphere(x - jax.lax.pmean(centre, "fits"))).x[0]

    found = jax.vmap(go, axis_name="fits")(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, 1.5, atol=1e-3)


def test_old_programs_are_let_go(monkeypatch, compilations):
    monkeypatch.setattr(programs, "MOST_KEPT", 1)
    with compilations() as seen:
        for size in (1, 1, 2, 1):
            programs.jitted(np.ndim, np.zeros(size))(np.zeros(size))
    assert seen == ["jit(ndim)"] * 3


def test_an_option_that_xla_does_not_know_is_left_out():
    assert programs.jitted(jnp.negative, 1, options=(("xla_of_the_future", True),))(1) == -1


def test_the_loop_follows_from_the_jobs_size(monkeypatch):
    def on_host(runs=1, **limits):
        return choice.suits_host(jaxfly.Optimizer("hybrid", BOX, **limits)._search, runs)

    assert [on_host(), on_host(10), on_host(50), on_host(max_evals=10**6)] == [
        True,
        True,
        False,
        False,
    ]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_host()


def test_both_loops_make_the_same_search(request):
    go = functools.partial(solve, sphere, runs=3, target=1e-3, history=7)
    on_host = go()
    assert len(set(on_host.nit.tolist())) == 3
    request.getfixturevalue("fused")
    chex.assert_trees_all_close(go(), on_host)


def test_packing_keeps_every_leaf():
    tree = {"a": np.arange(6.0).reshape(2, 3), "b": (np.ones((2, 0, 4), bool), np.float64([7, 8]))}
    assert len(pack(tree, 1).arrays) == 2
    chex.assert_trees_all_equal(pack(tree, 1).unpack(), tree, strict=True)
    chex.assert_trees_all_equal(jax.jit(jax.vmap(pack))(tree).unpack(), tree)
