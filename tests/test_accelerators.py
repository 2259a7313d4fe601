"""The branch that an accelerator takes, run and counted on the CPU."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfly
from jaxfly._algorithms.hybrid import colony
from jaxfly._execution import loop
from tests.helpers import BOX, sphere

pytestmark = pytest.mark.usefixtures("fused")


@pytest.fixture
def accelerator(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    yield
    jax.clear_caches()


def test_it_gives_the_same_result(request):
    go = functools.partial(
        jaxfly.minimize,
        lambda x: jnp.maximum(sphere(x), 1),
        BOX,
        algorithm=jaxfly.lf_fa(4),
        runs=4,
        max_iter=300,
        patience=101,
    )
    expected = go()
    request.getfixturevalue("accelerator")
    chex.assert_trees_all_close(go(), expected)
    assert (expected.nit % loop.GENERATIONS_PER_CHECK != 0).any()


BATCHES = []


def counted(x):
    def on_host(xs):
        BATCHES.append(len(xs))
        return np.sum(np.square(xs), axis=-1)

    return jax.pure_callback(on_host, x[0], x, vmap_method="broadcast_all")


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 30, "callback": lambda result: None},
        {"max_iter": 300, "progress": True},
        {"max_iter": 200, "history": jaxfly.Record(growth=1.05)},
        {"max_iter": 200, "history": 17},
        {"max_evals": 8 * 82},  # the worst case: an end just inside the first block
        {"patience": 3},
    ],
)
def test_at_most_a_fifth_of_the_batches_is_wasted(options):
    BATCHES.clear()
    result = jaxfly.minimize(counted, BOX, algorithm=jaxfly.de(8), **options)
    assert 1 + result.nit <= len(BATCHES) <= 1.2 * (1 + result.nit)


@pytest.mark.usefixtures("accelerator")
def test_a_stage_that_no_run_is_in_is_not_computed(monkeypatch):
    flights, fly = [], colony.fly

    def watched(key, *rest):
        jax.debug.callback(lambda: flights.append(1))
        return fly(key, *rest)

    def stages(key):
        return jaxfly.minimize(sphere, BOX, key=key, max_evals=4000, history=True).history

    monkeypatch.setattr(colony, "fly", watched)
    history = jax.jit(jax.vmap(stages))(np.arange(3))
    jax.effects_barrier()
    assert 0 < len(flights) < 0.8 * history.nit.max()


def test_a_gpu_checks_for_the_end_only_between_blocks_of_generations():
    def lowered(platform):
        program = jax.jit(
            lambda key: jaxfly.minimize(sphere, BOX, key=key, algorithm="ad-ifa", runs=4).x
        )
        return jax.export.export(program, platforms=[platform])(0).mlir_module()

    assert lowered("cuda").count("stablehlo.while") > lowered("cpu").count("stablehlo.while")
    assert f"dense<{loop.GENERATIONS_PER_CHECK}>" in lowered("cuda")
