"""Held-out rows, and what they choose: against plain loops, and under transforms."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import KEY, TWO, assert_same_trees, blobs

import jaxrtp

X, Y = blobs(120)
OPTIONS = {"likelihood": TWO, "n_trees": 40, **jaxrtp.table_options(120, 3), "holdout": 0.2}
slow, layouts = pytest.mark.slow, pytest.mark.layouts


@pytest.fixture(scope="module")
def forest():
    return jax.device_get(jaxrtp.fit(KEY, X, Y, **OPTIONS))


def left_out(forest):
    """Return (n_rows, n_trees) flags."""
    return (forest.held_out[..., None] == np.arange(forest.n_trees)).any(0)


def borrowed(forest, tree, leaf, strength):
    """Return a leaf's counts after hierarchical shrinkage, by a walk up to the root."""
    stats, node = forest.node_stats[tree].astype(float), leaf
    means = stats / np.maximum(stats.sum(1, keepdims=True), 1e-30)
    total = means[0].copy()
    while node:
        parent = np.flatnonzero(forest.node_cut[tree] == (node - 1) // 2)[0]
        total += (means[node] - means[parent]) / (1 + strength / stats[parent].sum())
        node = parent
    return total * stats[leaf].sum()


def test_each_tree_is_grown_without_the_rows_that_it_left_out(forest):
    out = left_out(forest)
    assert (out[:, forest.guided].sum(1) == 4).all()
    assert (out[:, ~forest.guided].sum(1) == 4).all()
    np.testing.assert_array_equal(forest.node_stats[:, 0], (~out).T @ np.eye(2)[Y])


@layouts
def test_a_rows_label_never_reaches_the_trees_that_left_it_out(forest):
    options = OPTIONS | {"likelihood": forest.likelihood}
    flipped = jaxrtp.fit(KEY, X, np.where(np.arange(120) == 7, 1 - Y, Y), **options)
    same = (np.asarray(jaxrtp.apply(flipped, X)) == np.asarray(jaxrtp.apply(forest, X))).all(0)
    assert same[left_out(forest)[7]].all()
    assert not same.all()


@layouts
@pytest.mark.parametrize("held_out", [False, True])
@pytest.mark.parametrize("on_device", [False, True])
def test_predictions_blend_shrink_and_sharpen_as_documented(forest, held_out, on_device):
    chosen = dict(
        zip(
            ("guided_share", "shrinkage", "inverse_temperature"),
            np.float32([0.7, 5, 1.5]),
            strict=True,
        )
    )
    forest = replace(forest, calibration=forest.calibration._replace(**chosen))
    leaves, expected = np.asarray(jaxrtp.apply(forest, X)), np.zeros((12, 2))
    for row, probabilities in enumerate(expected):
        used = left_out(forest)[row] | (not held_out)
        for tree in np.flatnonzero(used):
            counts = borrowed(forest, tree, leaves[row, tree], 5) + forest.likelihood.alpha
            probabilities += (0.7 if forest.guided[tree] else 0.3) * counts / counts.sum()
    expected = expected**1.5 / (expected**1.5).sum(1, keepdims=True)
    rows = jax.device_put(X) if on_device else X
    actual = np.asarray(jaxrtp.predict_proba(forest, rows, held_out=held_out))
    np.testing.assert_allclose(actual[:12], expected, rtol=1e-3, atol=1e-6)
    np.testing.assert_array_equal(jaxrtp.predict(forest, rows, held_out=held_out), actual.argmax(1))


def test_merged_forests_calibrate_as_one_fit_does(forest):
    first = jaxrtp.fit(KEY, X, Y, **OPTIONS | {"n_trees": 13})
    rest = jaxrtp.fit(KEY, X, Y, **OPTIONS | {"n_trees": 27}, first_tree=13)
    whole = jaxrtp.calibrate(jaxrtp.merge(first, rest), X, Y)
    assert_same_trees(whole, forest, X)
    np.testing.assert_allclose(
        jaxrtp.predict_proba(whole, X), jaxrtp.predict_proba(forest, X), 1e-3
    )


def test_guided_trees_win_an_oblique_boundary_and_noise_makes_leaves_borrow():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(500, 16))
    options = {"likelihood": jaxrtp.Gaussian(), **jaxrtp.table_options(500, 16)}
    clean = jaxrtp.fit(KEY, rows, rows.sum(1), **options).calibration
    noisy = jaxrtp.fit(KEY, rows, rows[:, 0] + 3 * rng.normal(size=500), **options).calibration
    assert clean.guided_share > 0.9
    assert clean.shrinkage <= 15 < noisy.shrinkage


@slow
@layouts
def test_under_jit_and_vmap_with_masks_and_weights():
    masks, weight = jaxrtp.random_splits(120, 2), np.float32(1 + np.arange(120) % 3)

    def run(mask):
        forest = jaxrtp.fit(KEY, X, Y, mask=mask, sample_weight=weight, **OPTIONS)
        return jaxrtp.predict_proba(forest, X), jaxrtp.predict(forest, X, held_out=True)

    probabilities, held_out = jax.device_get(jax.jit(jax.vmap(run))(masks))
    np.testing.assert_array_equal(held_out >= 0, masks)
    assert np.mean((held_out == Y[None])[masks]) > 0.8
    assert np.abs(probabilities[1] - np.asarray(run(masks[1])[0])).mean() < 0.03


@layouts
@pytest.mark.parametrize("regression", [False, pytest.param(True, marks=slow)])
def test_many_splits_score_as_separate_fits_do(regression):
    y = X[:, 0] + np.random.default_rng(1).normal(size=120) if regression else Y
    options = OPTIONS | {"n_trees": 100, "likelihood": jaxrtp.Gaussian() if regression else TWO}
    masks = jaxrtp.random_splits(120, 3, train_share=0.85)
    result = jax.device_get(jaxrtp.evaluate_splits(KEY, X, y, masks, **options))
    other = jaxrtp.evaluate_splits(KEY, X, np.where(masks[0], y, 1), masks, **options)
    np.testing.assert_array_equal(other.predictions[0], result.predictions[0])
    forest, test = jaxrtp.fit(KEY, X[masks[2]], y[masks[2]], **options), ~masks[2]
    separate = (jaxrtp.predict if regression else jaxrtp.predict_proba)(forest, X[test])
    batched = (result.predictions if regression else result.probabilities)[2, test]
    assert np.abs(batched - np.asarray(separate)).mean() < (0.2 if regression else 0.06)


def test_bad_requests_are_named(forest):
    with pytest.raises(ValueError, match="must be the 120 rows of the fit"):
        jaxrtp.predict(forest, X[:50], held_out=True)
    with pytest.raises(ValueError, match="fit it with holdout"):
        jaxrtp.calibrate(replace(forest, held_out=None), X, Y)
    with pytest.raises(ValueError, match=r"holdout is 0\.7"):
        jaxrtp.fit(KEY, X, Y, likelihood=TWO, holdout=0.7)
