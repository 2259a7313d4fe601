import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from jaxfly._core import rank

values = st.sampled_from([np.nan, np.inf, -np.inf, -1.0, 0.0, 2.0])
violations = st.sampled_from([np.nan, np.inf, 0.0, 0.0, 0.5, 3.0])


@jax.jit
def judged(value, violation):
    score = rank.as_brightness(value, violation, None)
    return rank.order(score), rank.outshone_by(score), rank.brightest(score), rank.dimmest(score)


@given(st.lists(st.tuples(values, violations), min_size=6, max_size=6))
@example([(np.nan, 0.0), (np.nan, 3.0), (1.0, np.nan), (np.inf, 0.0), (2.0, np.inf), (np.nan, 0.5)])
def test_the_order_is_debs_with_failed_points_tied_last(points):
    keys = [(1, 0, 0) if np.isnan(v) or not f < np.inf else (0, v, f) for f, v in points]
    order, outshone_by, brightest, dimmest = judged(*jnp.array(points).T)
    assert order.tolist() == sorted(range(6), key=keys.__getitem__)
    assert outshone_by.tolist() == [sum(other < key for other in keys) for key in keys]
    assert (keys[brightest], keys[dimmest]) == (min(keys), max(keys))


def test_a_penalty_trades_value_against_violation():
    value, violation = jnp.array([5.0, 1.0, 0.0]), jnp.array([0.0, 0.1, 2.0])
    assert rank.order(rank.as_brightness(value, violation, 10.0)).tolist() == [1, 0, 2]
    assert rank.outshone_by(rank.as_brightness(value, violation, jnp.inf)).tolist() == [0, 1, 1]
