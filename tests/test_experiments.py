"""The papers' own settings, and how our numbers are set beside theirs."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfly
from experiments import common, peaks, steps
from experiments.render import papers, verdict
from experiments.render.cells import Claim
from experiments.studies.wang2014 import fireflies, simon
from jaxfly import parts, studies
from jaxfly.studies._study import Cell
from tests.helpers import context, swarm_of

KEY = jax.random.key(0)
X = np.random.default_rng(0).uniform(-5, 5, (8, 3))


def cells_of(name):
    with mock.patch.object(Cell, "check"):  # which would trace every cell
        return studies.read(common.HERE / "studies" / f"{name}.toml").cells


def step(algorithm, memory, values, key=KEY):
    """What `algorithm` proposes, and its memory once told that those points have `values`."""
    proposal = algorithm.propose(key, memory, context(3))
    score = swarm_of(X, values).score
    return proposal, algorithm.update(key, memory, proposal, score, context(3))


def started(algorithm, x=X):
    return algorithm.init(KEY, swarm_of(x, np.arange(8)), context(3))


def test_the_verdict_allows_for_both_samples_and_for_rounding():
    assert verdict.agrees(verdict.Estimate(25.4, 3), "10", 4)
    assert not verdict.agrees(verdict.Estimate(25.4, 3), "10.0", 4)
    assert verdict.rate_agrees(32, 50, "48", 50)
    assert not verdict.rate_agrees(50, 50, "48", 50)


@pytest.mark.parametrize(
    ("ours", "error", "printed", "marks"),
    [
        (1.9, 0.5, "1.0", "✓"),
        (1.9, 0.01, "1.0", "✗"),
        (1e-6, 1e-6, "1e-11", "✓†"),
        (0.49, 0.01, "1.0", "✗†"),
        (0.0, 0.0, "0.00", "✓"),
        (1e-9, 0.0, "0.00", "✓†"),
    ],
)
def test_nearness_is_judged_apart_from_agreement(ours, error, printed, marks):
    assert verdict.judge(verdict.Estimate(ours, error), printed, 0).marks == marks


@pytest.mark.parametrize(
    ("ours", "theirs", "word"),
    [(7, 7, "yes"), (7, 10, "in part"), (4, 10, "no"), (9, None, "yes"), (4, None, "no")],
)
def test_a_claim_is_held_to_the_papers_own_tables(ours, theirs, word):
    def of_ten(count):
        return count and [index < count for index in range(10)]

    assert papers.holds(Claim("", "", of_ten(ours), of_ten(theirs))) == word


def test_a_peak_without_a_firefly_counts_its_whole_height():
    swarm = np.array([[[0, 0.1], [0.3, 0], [4, 4], [-3, 3]]])
    errors = peaks.errors("huang2018/four_peaks", swarm, np.array([[1.98, 1.8, 1, 0.1]]))
    np.testing.assert_allclose(errors, [[0.02, 2, 0.9, 0]])
    assert peaks.held("huang2018/four_peaks", errors).tolist() == [2]


def test_huangs_seven_share_one_attraction_and_rivals_have_the_rules_step():
    chosen = {
        (row["dim"], row["kind"]): steps.best_share(row["errors"])
        for row in common.load("steps")["rows"]
    }
    working = jaxfly.smfa().move.attraction
    for cell in cells_of("huang2018/table2"):
        pull, settings = cell.algorithm.move.attraction, cell.origin["settings"]
        expected = parts.Attraction(1.0, 0.0, 1.0) if cell.problem.dim == 2 else working
        found, wanted = (jax.tree.leaves((p.beta_min, p.gamma)) for p in (pull, expected))
        assert found == wanted
        if cell.label != "smfa":
            assert settings["share"] == chosen[cell.problem.dim, settings["kind"]]
            assert cell.algorithm.move.box_scaled


def test_fa_and_ifa_share_the_nearest_cooling_and_elitism():
    nearest = min(common.load("readings_level")["rows"], key=lambda row: row["decades"])
    assert (nearest["alpha falls by"], nearest["elites"]) == (fireflies.FALLS_BY, fireflies.ELITES)
    fa, ifa = (fireflies.level(kind=kind) for kind in ("safa", "ifa"))
    assert fa.inner.move.alpha.shrink == ifa.inner.firefly.move.alpha.shrink


def test_elites_replace_the_worst():
    algorithm = fireflies.level(8, kind="safa", elites=2)
    swarm = algorithm.swarm(step(algorithm, started(algorithm), [9, 8, 30, 7, 20, 6, 5, 4])[1])
    assert swarm.score.value.tolist() == [9, 8, 0, 7, 1, 6, 5, 4]
    np.testing.assert_array_equal(np.asarray(swarm.x)[[2, 4]], X[:2])


def test_simons_de_draws_any_target_and_forces_no_coordinate_to_cross():
    de = simon.de(8)
    reads, points = jax.jit(jax.vmap(de.trial, (None, 0)))(started(de), jnp.arange(400))
    targets, *donors = np.asarray(reads).T
    assert set(targets) == set(range(8))
    assert all(len(set(three)) == 3 for three in zip(*donors, strict=True))
    unchanged = (points == X[targets]).all(axis=1)
    assert np.mean(unchanged) == pytest.approx(1 / 8, abs=0.05)


def test_simons_de_keeps_only_a_gain():
    de, now = simon.de(8), context(3).replace(evals_left=8)

    def batch(made):
        memory = started(de).replace(made=made)
        proposal = de.propose(KEY, memory, now)
        return proposal, de.update(KEY, memory, proposal, swarm_of(X, [3] * 8).score, now)

    tried, after = jax.jit(jax.vmap(batch))(jnp.arange(400, dtype=jnp.int32))
    assert tried.live.any(axis=0).all()
    replaced = np.asarray(after.swarm.score.value) != np.arange(8)
    np.testing.assert_array_equal(replaced, np.asarray(tried.live) & (np.arange(8) > 3))
    np.testing.assert_array_equal(after.swarm.x[:, 3], np.tile(X[3], (400, 1)))  # a tie


def test_simons_de_in_batches_ends_as_one_trial_at_a_time():
    def sphere(x):
        return (x**2).sum(axis=-1)

    de, trials, x = simon.de(50), 300, np.random.default_rng(0).uniform(-5, 5, (50, 3))
    start = de.init(KEY, swarm_of(x, sphere(x)), context(3))

    @jax.jit
    def batch(memory):
        now = context(3).replace(evals_left=trials - memory.made)
        proposal = de.propose(KEY, memory, now)
        score = start.swarm.score.replace(value=sphere(proposal.x))
        return de.update(KEY, memory, proposal, score, now)

    memory, trial = start, jax.jit(de.trial)
    for _ in range(trials // 3):
        memory = batch(memory)
    for number in range(trials):
        reads, point = trial(start.replace(swarm=start.swarm.replace(x=x)), number)
        if sphere(point) < sphere(x[reads[0]]):
            x[reads[0]] = point
    assert memory.made == trials
    np.testing.assert_allclose(memory.swarm.x, x, atol=1e-12)


def test_simons_pso_keeps_its_memories_by_rank():
    pso = simon.pso(8)
    proposal, memory = step(pso, started(pso), np.arange(8)[::-1] - 0.5)
    np.testing.assert_array_equal(proposal.x[:2], X[:2])
    np.testing.assert_array_equal(memory.swarm.x, proposal.x[::-1])
    np.testing.assert_array_equal(memory.own_best.x, proposal.x[::-1])
    np.testing.assert_allclose(memory.velocity, proposal.x - X, atol=1e-12)
    np.testing.assert_array_equal(memory.first, X)
    np.testing.assert_array_equal(started(simon.pso(8, sorts_coordinates=True)).swarm.x, np.sort(X))


def test_simons_bbo_redraws_one_coordinate_of_each_copy():
    bbo = simon.bbo(8)
    swarm = bbo.swarm(step(bbo, started(bbo, np.tile(X[0], (8, 1))), np.arange(8))[1])
    assert np.sum(np.asarray(swarm.x) != X[0], axis=1).tolist() == [0] + [1] * 7


@pytest.mark.parametrize(
    "name",
    sorted(f"{path.parent.name}/{path.stem}" for path in common.HERE.glob("studies/*/*.toml")),
)
def test_each_study_has_its_results(name):
    stored = [(row["problem"], row["dim"], row["algorithm"]) for row in common.load(name)["rows"]]
    assert stored == [(cell.problem.id, cell.problem.dim, cell.label) for cell in cells_of(name)]
