"""The verbs on a forest, and splits of the other models."""

import functools

import jax
import numpy as np
import pytest
from helpers import KEY, TWO, blobs

import jaxrtp

X, Y = blobs(60)
NUMBERS = 3 * X[:, 0] + X[:, 1]


def forest_of(y):
    likelihood = TWO if y is Y else jaxrtp.Gaussian()
    return jaxrtp.fit(KEY, X, y, likelihood=likelihood, **jaxrtp.table_options(60, 3))


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y, NUMBERS], ids=["classes", "numbers"])
def test_a_forests_draws_are_functions_whose_mean_is_its_prediction(y):
    forest, rows = forest_of(y), np.vstack([X[:5] + 0.5, X[:1] + 0.5])
    draws = np.asarray(jaxrtp.sample_predictions(KEY, forest, rows, 4000))
    expected = (jaxrtp.predict_proba if y is Y else jaxrtp.predict)(forest, rows)
    assert (np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / 4000**0.5 + 2e-3).all()
    np.testing.assert_allclose(draws[:, 0], draws[:, -1], atol=1e-6)
    assert draws.std(0).max() > 0.1


def test_an_update_adds_rows_to_a_forests_nodes_and_keeps_its_cuts():
    forest, (rows, y) = forest_of(Y), blobs(9, seed=1)
    after, leaves = jaxrtp.update(forest, rows, y), np.asarray(jaxrtp.apply(forest, rows))
    np.testing.assert_array_equal(after.offsets, forest.offsets)
    added = np.asarray(after.node_stats - forest.node_stats)
    for tree, cuts in enumerate(np.asarray(forest.node_cut)):
        expected = np.zeros_like(added[tree])
        np.add.at(expected, (leaves[:, tree], y), 1)
        for node in np.flatnonzero(cuts >= 0)[::-1]:
            expected[node] = expected[2 * cuts[node] + 1] + expected[2 * cuts[node] + 2]
        np.testing.assert_array_equal(added[tree], expected)


def test_a_forests_gradient_is_zero_with_a_warning():
    forest = forest_of(Y)
    with pytest.warns(UserWarning, match="fit_limit"):
        assert not jax.grad(lambda rows: jaxrtp.predict_proba(forest, rows)[:, 0].sum())(X).any()


def test_calibrate_refuses_other_rows_of_the_same_number():
    forest, order = forest_of(Y), np.random.default_rng(0).permutation(60)
    assert (
        jaxrtp.calibrate(forest, X, Y).calibration.inverse_temperature
        == forest.calibration.inverse_temperature
    )
    for rows, y in ((X[order], Y[order]), (X, Y[order]), blobs(60, seed=1)):
        with pytest.raises(ValueError, match="as they were in the fit"):
            jaxrtp.calibrate(forest, rows, y)


@pytest.mark.slow
@pytest.mark.layouts
@pytest.mark.parametrize("model", ["limit", functools.partial(jaxrtp.fit_additive, n_rounds=50)])
def test_splits_of_the_other_models_never_see_their_test_labels(model):
    masks, options = jaxrtp.random_splits(60, 3), {"likelihood": TWO, "model": model}
    scores = jaxrtp.evaluate_splits(KEY, X, Y, masks, **options)
    assert scores.accuracy.mean() > 0.75
    flipped = jaxrtp.evaluate_splits(KEY, X, np.where(masks[0], Y, 1 - Y), masks, **options)
    np.testing.assert_array_equal(flipped.probabilities[0], scores.probabilities[0])
    with pytest.raises(MemoryError):
        jaxrtp.evaluate_splits(KEY, X, Y, masks, memory=1e4, **options)
