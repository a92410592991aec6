"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED_FAILURES, blobs
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxrtp
from jaxrtp import RandomTessellationForestClassifier as Classifier
from jaxrtp import RandomTessellationForestRegressor as Regressor
from jaxrtp._estimators.choices import choose
from jaxrtp._models.forest.defaults import TableLayerwise

X, Y = blobs(120)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
NAMES = np.array(["no", "yes"])[Y]


@pytest.mark.slow
@parametrize_with_checks(
    [Classifier(10), Regressor(10)], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def model():
    return Classifier(random_state=0).fit(FRAME, NAMES)


def test_a_frame_with_text_labels(model):
    assert model.score(FRAME, NAMES) > 0.9
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    assert model.apply(FRAME).shape == (120, 100)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(FRAME[["b", "a", "c"]])


def test_clone_and_pickle_predict_alike(model):
    for other in (clone(model).fit(FRAME, NAMES), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(
            other.predict_proba(FRAME + 1), model.predict_proba(FRAME + 1)
        )


def test_folds_in_a_search_reuse_one_compilation(model, compiled):
    cross_val_score(clone(model), X, Y, cv=ShuffleSplit(1, train_size=101, random_state=0))
    before = len(compiled)
    pipeline = make_pipeline(StandardScaler(), clone(model))
    grid = {"randomtessellationforestclassifier__budget": [1e-9, np.inf]}
    search = GridSearchCV(pipeline, grid, cv=ShuffleSplit(2, train_size=103, random_state=0))
    search.fit(X, Y)
    assert list(search.best_params_.values()) == [np.inf]
    assert len(compiled) == before


def test_a_unix_time_keeps_its_detail():
    frame = pd.DataFrame({"time": 1_700_000_000 + np.arange(120), "flag": Y > 0, "count": 7})
    y = np.arange(120) // 10 % 2
    assert Classifier().fit(frame, y).score(frame, y) == 1


def test_a_failed_fit_names_the_column_and_keeps_the_old_forest(model):
    bad = FRAME.rename(columns={"b": "age"})
    bad.loc[4, "age"] = np.inf
    before = model.predict_proba(FRAME)
    with pytest.raises(ValueError, match=r"infinity in column 'age', first at row 4"):
        model.fit(bad, Y)
    with pytest.raises(TypeError, match=r"Column 'b' holds a list"):
        model.fit(FRAME.assign(b=[[1]] * 120), Y)
    np.testing.assert_array_equal(model.predict_proba(FRAME), before)


def test_weights_move_the_predictions():
    same = np.zeros((120, 3))
    by_class = Classifier(class_weight={0: 1, 1: 3}).fit(same, Y)
    # Each tree leaves out other rows, so the shares are not exact.
    assert by_class.predict_proba(same)[0, 1] == pytest.approx(0.75, abs=0.005)
    weighted = Classifier().fit(same, Y, sample_weight=1e-6 * (1 + 3 * (Y == 0)))
    assert weighted.predict_proba(same)[0, 0] == pytest.approx(0.8, abs=0.005)


def test_a_warm_start_adds_the_trees_of_a_larger_fit(model):
    grown = clone(model).set_params(n_estimators=40, warm_start=True).fit(FRAME, NAMES)
    grown.set_params(n_estimators=100).fit(FRAME, NAMES)
    np.testing.assert_array_equal(grown.apply(FRAME), model.apply(FRAME))


@pytest.mark.parametrize(
    ("settings", "n_rows", "measure", "sampler", "weighted"),
    [
        ({}, 40, jaxrtp.Mixture, TableLayerwise, False),
        ({}, 5000, jaxrtp.Mixture, TableLayerwise, False),
        ({"pca": True}, 40, jaxrtp.Uniform, jaxrtp.SMC, True),
        ({"preset": "uRTF.i", "pca": True}, 40, jaxrtp.Uniform, jaxrtp.Prior, False),
        ({"preset": "wMRTF"}, 5000, jaxrtp.Mondrian, jaxrtp.SMC, True),
        ({"preset": "MRTF", "sampler": "layerwise"}, 40, jaxrtp.Mondrian, jaxrtp.Layerwise, False),
    ],
)
def test_choices(settings, n_rows, measure, sampler, weighted):
    chosen = choose(Classifier(**settings), n_rows, np.array([0.7, 0.3]))
    assert (type(chosen.measure), type(chosen.sampler)) == (measure, sampler)
    weights = chosen.measure._feature_weights()
    assert (weights is not None and np.ptp(weights) > 0) == weighted


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preset": "RTF"}, "preset is 'RTF'"),
        ({"measure": "oblique"}, "measure is 'oblique'"),
        ({"feature_weights": [1, 1]}, "feature_weights has shape"),
        ({"n_estimators": 0}, "n_estimators must be at least 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Classifier(**settings).fit(X, Y)


def test_importances_and_rules_are_in_the_users_terms():
    frame = FRAME.assign(b=1000 + 50 * FRAME["b"])
    model = Classifier(random_state=0).fit(frame, np.where(frame["b"] > 1040, "high", "low"))
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert model.feature_importances_[1] > 0.8

    # The rules of a tree, run as Python, give its labels.
    rules, grown_on = model.describe_tree(3, max_depth=99), (model.forest_.held_out != 3).all(0)
    code = "\n".join(
        line
        if line.endswith(":")
        else line.split("  (")[0].replace("high", "y = 1").replace("low", "y = 0")
        for line in rules.splitlines()
    )
    for row in frame[grown_on].to_dict("records"):
        exec(code, row)
        assert row["y"] == (row["b"] > 1040)


def test_regression_means_and_intervals():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-2, 2, (1000, 3))
    y = 1e9 + 10 * np.sin(rows[:, 0]) + 3 * rows[:, 1] + 3 * rng.normal(size=1000)
    model = Regressor(random_state=0).fit(rows[:400], y[:400])
    low, high = model.predict_interval(rows[400:]).T
    assert model.score(rows[400:], y[400:]) > 0.8
    assert 0.85 < np.mean((low < y[400:]) & (y[400:] < high)) < 0.96
    np.testing.assert_allclose(Regressor().fit(rows[:400], np.full(400, 7.5)).predict(rows), 7.5)


@pytest.mark.slow
def test_learned_weights_and_the_pca_recipe():
    wide = np.hstack([X, np.random.default_rng(1).normal(size=(120, 200))])
    learned = Classifier(feature_weights="learned", random_state=0).fit(wide, Y)
    weights = learned.measure_.measures[0].weights
    assert weights.argmax() < 3
    assert weights[:3].mean() > 2 * weights[3:].mean()
    recipe = Classifier(preset="wuRTF", pca=True).fit(wide[:30], Y[:30])
    assert recipe.forest_.n_features == 29
    assert recipe.feature_importances_.shape == (203,)
    assert "PC" in recipe.describe_tree()


def test_a_warm_start_that_adds_no_trees_changes_nothing():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 3)), rng.integers(2, size=200)
    order = rng.permutation(200)
    model = jaxrtp.RandomTessellationForestClassifier(40, warm_start=True, random_state=0)
    model.fit(X, y).fit(X[order], y[order])
    model.set_params(n_estimators=80).fit(X[order], y[order])
    assert model.oob_score_ < 0.65


def test_showing_leaves_the_importances_for_later_and_a_pickle_keeps_them():
    model = jaxrtp.RandomTessellationForestClassifier(20, random_state=0).fit(FRAME, NAMES)
    model._repr_mimebundle_()
    assert model._shares == {}
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.feature_importances_, model.feature_importances_)
