"""States of every stored format go on. If one fails, a change to a state needs a migration."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfly
from jaxfly._core import files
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


def test_hybrid_of_format_1_is_kept_whole_and_goes_on_to_the_optimum():
    saved = jaxfly.load_state(DATA / "format1/states/hybrid.npz")
    reopened = named_arrays(go_on("hybrid", saved, max_iter=900, pause_at=5).state)
    for name in saved.keys() - {"status"}:
        np.testing.assert_array_equal(reopened[name], saved[name], name)
    assert go_on("hybrid", saved, max_iter=900).fun < 1e-20


def test_a_state_of_format_1_is_refused_by_another_algorithm():
    with pytest.raises(ValueError, match="another algorithm"):
        go_on("hybrid", jaxfly.load_state(DATA / "format1/states/de.npz"))
