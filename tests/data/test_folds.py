"""Weights, folds and robust statistics, on which every model relies."""

import jax
import numpy as np
from helpers import KEY, TWO
from hypothesis import given
from hypothesis import strategies as st

from jaxrtp._data.dataset import prepare
from jaxrtp._data.folds import assign_folds, shuffle
from jaxrtp._data.weights import MIN_DECIDING_ROWS, weight_scale
from jaxrtp._numerics.checks import check_seed
from jaxrtp._numerics.robust import weighted_quantiles

SEEDS, assign_in_jax = st.integers(0, 2**16), jax.jit(assign_folds)


@given(SEEDS, st.floats(-20, 20))
def test_effective_weights_ignore_the_unit_and_no_few_rows_decide(seed, log_unit):
    weight = np.float32(np.exp(4 * np.random.default_rng(seed).normal(size=60)))
    effective, scaled = (weight_scale(w).effective(w) for w in (weight, weight * 10**log_unit))
    np.testing.assert_allclose(scaled, effective, rtol=1e-3)
    assert effective.max() <= 1.001 * effective.sum() / MIN_DECIDING_ROWS
    np.testing.assert_allclose(effective.sum(), np.square(effective).sum(), rtol=1e-4)


@given(SEEDS)
def test_a_tiny_weight_has_no_part_in_a_quantile(seed):
    values, levels = (
        np.float32(np.random.default_rng(seed).normal(size=50)),
        np.float32([0, 0.3, 1]),
    )
    weight = np.float32(np.where(np.arange(50) < 20, 1, 1e-7))
    expected = np.quantile(values[:20], levels)
    np.testing.assert_allclose(weighted_quantiles(values, weight, levels), expected, atol=1e-5)


@given(SEEDS)
def test_a_group_has_one_position_in_numpy_and_in_jax(seed):
    rng = np.random.default_rng(seed)
    groups, mask = rng.permutation(np.arange(80) // 4), rng.random(80) < 0.8
    data = prepare(np.zeros((80, 1)), groups % 2, likelihood=TWO, mask=mask, groups=groups)
    folds = assign_folds(check_seed(KEY).fold(seed), data)
    position, same_group = folds.position[mask], groups[mask, None] == groups[mask]
    np.testing.assert_array_equal(position[:, None] == position, same_group)
    assert (folds.position[~mask] == 1).all()
    assert 0.2 < folds.is_validation[mask].mean() < 0.31
    np.testing.assert_allclose(
        assign_in_jax(check_seed(KEY).fold(seed), data).position, folds.position, rtol=1e-6
    )
    rows = shuffle(data, folds)
    np.testing.assert_array_equal(rows.position[rows.new_index[:80]], folds.position)
    assert not rows.is_validation[: -rows.n_tail_rows].any()
