"""Wild labels, uneven weights, useless columns and labels that mean nothing."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier, RandomForestRegressor
from sklearn.metrics import roc_auc_score

from jaxrtp import RandomTessellationForestClassifier as Classifier
from jaxrtp import RandomTessellationForestRegressor as Regressor
from jaxrtp import TessellationRegressor

ROWS = np.random.default_rng(0).normal(size=(2000, 8))
A, B, F = ROWS[:1000], ROWS[1000:], ROWS[:, 0] + ROWS[:, 1]
NOISE = np.random.default_rng(1).normal(size=2000)
slow, pytestmark = pytest.mark.slow, pytest.mark.optimised


def with_wild(values, *wild):
    return np.concatenate([wild, values[len(wild) :]])


LABELS = {
    "mistyped": with_wild(10 + F, -999999),
    "several": with_wild(10 + F + NOISE / 3, 1e12, -1e5, 3e3, 1e4, 1e7),
    "prices": np.exp(10 + 1.5 * F + NOISE / 3),
    "counts": np.random.default_rng(2).poisson(np.exp(1.5 * F)).astype(float),
    "heavy noise": F + np.random.default_rng(3).standard_cauchy(2000) / 5,
}


@pytest.mark.parametrize(
    "name", ["mistyped", *(pytest.param(n, marks=slow) for n in [*LABELS][1:])]
)
def test_wild_labels_and_long_tails_do_not_spoil_typical_rows(name):
    y, new = LABELS[name][:1000], LABELS[name][1000:]
    models = Regressor(random_state=0), RandomForestRegressor(random_state=0, n_jobs=2)
    ours, theirs = (np.median(np.abs(model.fit(A, y).predict(B) - new)) for model in models)
    assert ours <= 1.2 * theirs
    low, high = models[0].predict_interval(B).T
    coverage = np.mean((low <= new) & (new <= high))
    assert coverage > 0.86
    # Without noise, all the trees beat the few that are held out, so the intervals hold more.
    assert np.mean(high - low) < 0.4 if name == "mistyped" else coverage < 0.95


WEIGHTS = {
    "one heavy row": with_wild(np.ones(1000), 100_000),
    "one vast row": with_wild(np.ones(1000), 1e30),
    "log-normal": np.exp(3 * NOISE[:1000]),
    "most are light": np.where(np.arange(1000) < 100, 1, 1e-9),
    "by class": np.where(F[:1000] > 0, 3, 1),
}


@pytest.mark.parametrize(
    "name", ["one heavy row", *(pytest.param(n, marks=slow) for n in [*WEIGHTS][1:])]
)
def test_any_spread_of_weights_does_as_well_as_extra_trees(name):
    models = Classifier(random_state=0), ExtraTreesClassifier(random_state=0)
    ours, theirs = (m.fit(A, F[:1000] > 0, WEIGHTS[name]).score(B, F[1000:] > 0) for m in models)
    assert ours >= theirs - 0.02


def test_a_class_of_tiny_weight_is_improbable_everywhere_and_still_ranked():
    model = Classifier(random_state=0).fit(A, F[:1000] > 0, np.where(F[:1000] > 0, 1e4, 1))
    probability = model.predict_proba(B)[:, 1]
    assert probability.min() > 0.5
    assert roc_auc_score(F[1000:] > 0, probability) > 0.98


def test_balanced_classes_count_the_sample_weights():
    y, weight = (
        np.arange(1000) % 4 == 0,
        np.where(np.arange(1000) % 4 == 0, 9.0, 1.0) + NOISE[:1000] ** 2,
    )
    model = Classifier(20, class_weight="balanced", sampler="layerwise").fit(0 * A, y, weight)
    np.testing.assert_allclose(model.predict_proba(B[:1]), 0.5, atol=1e-3)


@pytest.mark.parametrize("settings", [{}, pytest.param({"measure": "uniform"}, marks=slow)])
def test_a_constant_column_has_no_importance_and_is_never_printed(settings):
    X = pd.DataFrame(A[:, :4], columns=list("abcd")).assign(k0=0, k1=1e6, k2=-3.5, k3="same")
    model = Classifier(random_state=0, **settings).fit(X, F[:1000] > 0)
    assert not model.feature_importances_[4:].any()
    assert model.feature_importances_[:2].sum() > 0.85
    assert not any("k" in model.describe_tree(tree, max_depth=9) for tree in range(4))


def test_a_useless_column_of_any_kind_gets_no_more_than_in_a_random_forest():
    useless = [
        1e9 * A[:, 2],
        1e-9 * A[:, 3],
        A[:, 4] > 0,
        A[:, 5] > 2,
        np.exp(4 * A[:, 6]),
        A[:, 7].round(),
    ]
    X, y = np.column_stack([A[:, :2], *useless]), F[:1000] + NOISE[:1000] / 2 > 0
    ours = Classifier(random_state=0).fit(X, y).feature_importances_
    # scikit-learn takes a column whose gaps are all below 1e-7 for a constant.
    theirs = RandomForestClassifier(random_state=0).fit(X / X.std(0), y).feature_importances_
    assert ours[2:].sum() <= theirs[2:].sum() / 2
    assert (ours[2:] <= theirs[2:] + 0.001).all()


@pytest.mark.parametrize("shape", [(1000, 8), pytest.param((60, 10_000), marks=slow)])
def test_shuffled_labels_score_at_chance_and_give_the_class_shares(shape):
    scores, distances = [], []
    for seed in range(max(1, 400 // shape[0])):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=shape), rng.permutation(np.arange(shape[0]) % 3 == 0)
        model = Classifier(random_state=seed).fit(X, y)
        scores.append(model.oob_score_)
        distances.append(np.abs(model.predict_proba(rng.normal(size=shape))[:, 1] - 1 / 3).mean())
    assert 0.55 < np.mean(scores) < 0.7
    assert np.mean(distances) < 0.05


def test_held_out_scores_have_scikit_learns_names_and_foretell_new_rows():
    y = F + NOISE
    classifier, regressor = (
        Classifier(random_state=0).fit(A, y[:1000] > 0),
        Regressor(random_state=0).fit(A, y[:1000]),
    )
    assert classifier.oob_score_ == np.mean(
        classifier.oob_decision_function_.argmax(1) == (y[:1000] > 0)
    )
    # One half may be easier than the other, so each is measured from the true rule's score on it.
    best = ((F > 0) == (y > 0)).reshape(2, -1).mean(1)
    assert classifier.oob_score_ - best[0] == pytest.approx(
        classifier.score(B, y[1000:] > 0) - best[1], abs=0.025
    )
    assert regressor.oob_score_ == pytest.approx(
        1 - np.mean((regressor.oob_prediction_ - y[:1000]) ** 2) / y[:1000].var()
    )
    assert regressor.oob_score_ == pytest.approx(regressor.score(B, y[1000:]), abs=0.06)
    assert not hasattr(Classifier(20, sampler="layerwise").fit(A, y[:1000] > 0), "oob_score_")


@slow
@pytest.mark.parametrize("estimator", [Regressor, TessellationRegressor])
def test_predictions_of_claims_keep_their_total(estimator):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        has_claim = rng.random(1000) < 1 / (1 + np.exp(1.5 - A[:, 0]))
        y = has_claim * 1000 * np.exp(0.5 * A[:, 1] + 1.5 * rng.normal(size=1000))
        total = estimator(random_state=0).fit(A, y).predict(A).sum()
        assert total == pytest.approx(y.sum(), rel=0.07)
