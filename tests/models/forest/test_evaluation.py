"""`evaluate_splits`, and the masks that it takes."""

import re

import jax
import numpy as np
import pytest
from helpers import KEY, SAMPLERS, TWO, blobs
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics, model_selection

import jaxrtp

X, Y = blobs()
MASKS = jaxrtp.random_splits(30, 4)
OPTIONS = {"likelihood": TWO, "sampler": SAMPLERS["layerwise"], "n_trees": 30}


def evaluate(X=X, y=Y, masks=MASKS, **options):
    return jax.device_get(jaxrtp.evaluate_splits(KEY, X, y, masks, **OPTIONS | options))


@pytest.mark.layouts
def test_scores_follow_from_the_held_out_predictions():
    result = evaluate()
    for split, test in enumerate(~MASKS):
        probabilities = result.probabilities[split]
        assert result.accuracy[split] == pytest.approx(
            np.mean(result.predictions[split, test] == Y[test])
        )
        expected = -np.log(probabilities[test, Y[test]]).mean()
        assert result.log_loss[split] == pytest.approx(expected, rel=1e-4)
        np.testing.assert_allclose(probabilities[test].sum(1), 1, rtol=1e-5)
        assert np.isnan(probabilities[~test]).all()
        assert (result.predictions[split, ~test] == -1).all()
    assert result.accuracy.mean() > 0.65


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize("name", ["layerwise", "smc"])
def test_no_held_out_label_reaches_a_fit(name, augment):
    options = {"masks": MASKS[:1], "sampler": SAMPLERS[name], "augment": augment}
    true, false = (evaluate(y=y, **options) for y in (Y, np.where(MASKS[0], Y, 1)))
    np.testing.assert_array_equal(true.probabilities, false.probabilities)
    assert true.log_loss != false.log_loss


def test_regression():
    y = X @ [1.0, -2.0, 0.5]
    options = {"masks": MASKS[:1], "likelihood": jaxrtp.Gaussian()}
    result, test = evaluate(y=y, **options), ~MASKS[0]
    assert result.r2[0] == pytest.approx(
        metrics.r2_score(y[test], result.predictions[0, test]), 1e-4
    )
    assert result.r2[0] > 0.4
    np.testing.assert_array_equal(evaluate(y=np.where(test, 99, y), **options).std, result.std)


@pytest.mark.layouts
def test_splits_of_any_sizes_and_number_compile_once(compiled):
    evaluate()
    before = len(compiled)
    train, test = jaxrtp.splits_from(model_selection.KFold(4 + 3), X)
    assert len(set(train.sum(1))) > 1
    assert ((evaluate(masks=train, test_masks=test).predictions >= 0).sum(0) == 1).all()
    assert len(compiled) == before


def test_a_split_does_not_depend_on_the_others_or_on_memory():
    np.testing.assert_array_equal(
        evaluate(masks=MASKS[:1], memory=1e7).probabilities, evaluate().probabilities[:1]
    )


def test_rows_in_neither_set_are_not_scored():
    train, test = jaxrtp.splits_from(model_selection.TimeSeriesSplit(4), X)
    np.testing.assert_array_equal(evaluate(masks=train, test_masks=test).predictions >= 0, test)


@pytest.mark.slow
@pytest.mark.layouts
def test_under_jit():
    traced = jax.jit(lambda X, masks: jaxrtp.evaluate_splits(KEY, X, Y, masks, **OPTIONS))(X, MASKS)
    np.testing.assert_allclose(traced.probabilities, evaluate().probabilities, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"masks": MASKS[0]}, "train_masks has shape (30,), but must be (n_splits, 30)"),
        ({"masks": MASKS.T}, "train_masks has shape (30, 4)"),
        ({"masks": MASKS.astype(int)}, "must be boolean"),
        ({"masks": np.vstack([MASKS, Y < 0])}, "Split 4 of train_masks has an empty training set"),
        ({"masks": np.vstack([Y >= 0, MASKS])}, "Split 0 of train_masks has an empty test set"),
        ({"test_masks": MASKS}, "in both"),
        ({"X": np.stack([X, X])}, "X has 2 splits"),
    ],
)
def test_bad_splits_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        evaluate(**options)


@given(st.lists(st.integers(2, 30), min_size=1, max_size=4), st.floats(0.2, 0.8))
def test_stratified_splits_keep_each_share(sizes, share):
    y = np.repeat(np.arange(len(sizes)), sizes)
    for mask in jaxrtp.random_splits(len(y), 2, train_share=share, stratify=y):
        assert abs(mask.sum() - share * len(y)) < 1
        assert np.abs(np.bincount(y, mask) - share * np.array(sizes)).max() < 1.5


def test_random_splits_are_the_documented_permutations():
    expected = np.random.default_rng(2).permutation(85)[:51]
    assert set(np.flatnonzero(jaxrtp.random_splits(85, 3)[2])) == set(expected)
