"""`compare`."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import (
    KFold,
    LeaveOneOut,
    StratifiedKFold,
    cross_val_predict,
    cross_validate,
)
from sklearn.neighbors import NearestCentroid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import jaxrtp
from jaxrtp._estimators import comparison
from jaxrtp._verbs.scoring import area_under_roc

X, Y = blobs()
MASKS = jaxrtp.random_splits(30, 4)


class Column(DummyClassifier):
    """It predicts what one column holds."""

    def __init__(self, column=0):
        super().__init__()
        self.column = column

    def predict(self, X):
        return X[:, self.column].astype(int)


def test_the_tests_against_their_formulas():
    y, folds = np.arange(40) % 2, KFold(4)
    wrong = np.zeros((40, 2), int)
    wrong[[0, 10, 20, 30], 0] = wrong[[0, 1, 2, 10, 11, 12, 13, 20, 21, 30], 1] = 1
    result = jaxrtp.compare(y[:, None] ^ wrong, y, folds, methods={"a": Column(0), "b": Column(1)})
    assert result.sign_test("a", "b") == pytest.approx(5 / 16)
    assert result.sign_test("b", "a") == result.p_value("b", "a") == 1
    error = np.std([0.2, 0.3, 0.1, 0], ddof=1) * np.sqrt(1 / 4 + 10 / 30)
    assert result.p_value("a", "b") == pytest.approx(2 * stats.t.sf(0.15 / error, 3))
    assert result.interval("a", "b") == pytest.approx(stats.t.interval(0.95, 3, 0.15, error))
    assert re.search(r"a +90.0% +0.0% +best\nb +75.0% +12.9% +-46.4% to 16.4% +0.23", str(result))
    assert "<table" in result._repr_html_()


def test_noise_seldom_has_a_winner_but_the_sign_test_finds_many():
    halves = {
        i: make_pipeline(FunctionTransformer(lambda X, i=i: X[:, i::2]), NearestCentroid())
        for i in (0, 1)
    }
    n_found = np.zeros(2)
    for seed in range(12):
        noise = np.random.default_rng(seed).normal(size=(60, 12))
        result = jaxrtp.compare(noise, np.arange(60) % 2, 50, methods=halves)
        n_found += [
            min(test(0, 1), test(1, 0)) < 0.05 for test in (result.p_value, result.sign_test)
        ]
    assert n_found[0] <= 1 < 4 <= n_found[1]


def test_rivals_get_the_frame_and_agree_with_scikit_learn():
    frame = pd.DataFrame(X, columns=list("abc")).assign(town=np.array(["Ely", "Hull", "Rye"] * 10))
    names, folds = np.array(["yes", "no"])[Y], StratifiedKFold(3, shuffle=True, random_state=0)
    columns = make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough")
    rival = make_pipeline(columns, LogisticRegression(class_weight={"yes": 2, "no": 1}))
    metrics = ["accuracy", "roc_auc", "neg_log_loss"]
    result = jaxrtp.compare(frame, names, folds, methods={"rival": rival}, scoring=metrics)
    expected = cross_validate(rival, frame, names, cv=folds, scoring=metrics)
    for metric in metrics:
        np.testing.assert_allclose(
            result[metric].scores.rival, abs(expected[f"test_{metric}"]), 1e-6
        )
    by_row = result.predictions.droplevel("split").sort_index()
    assert by_row.rival.tolist() == cross_val_predict(rival, frame, names, cv=folds).tolist()
    assert result.probabilities["rival"].columns.tolist() == ["no", "yes"]
    with pytest.warns(UserWarning, match="gets jaxrtp's encoding"):
        assert (
            jaxrtp.compare(
                frame, names, 2, methods={"plain": LogisticRegression()}
            ).scores.plain.min()
            > 0.6
        )


def test_a_metric_that_no_split_can_give_is_pooled():
    result = jaxrtp.compare(X, Y, LeaveOneOut(), methods=["Majority", "LR"], scoring="auc")
    assert result.scores.Majority.to_dict() == {"pooled": 0.5}
    assert result.scores.LR.item() > 0.85
    assert result.p_value("LR", "Majority") < 0.01
    assert "nan" not in str(result).lower()


@pytest.mark.parametrize("method", ["LR", pytest.param("limit", marks=pytest.mark.slow)])
def test_permutations_tell_signal_from_the_likeness_of_a_group(method):
    rng, groups = np.random.default_rng(0), np.arange(60) // 3
    y, options = groups % 2, {"groups": groups, "methods": [method, "Majority"], "permutations": 19}
    noise = rng.normal(size=(20, 4))[groups] + 0.1 * rng.normal(size=(60, 4))
    assert jaxrtp.compare(noise, y, 3, **options).permutation_p.min() > 0.1
    found = jaxrtp.compare(noise + 3 * y[:, None], y, 3, **options).table["permutation p"]
    assert found.tolist() == [0.05, 1]


@given(st.lists(st.integers(0, 5), min_size=8, max_size=20), st.booleans())
def test_permutations_respect_the_groups(names, is_by_group):
    groups = np.unique(names, return_inverse=True)[1]
    y = groups if is_by_group else np.arange(len(groups))
    for order in comparison._orders(y, groups, 3, 0):
        pairs = set(zip(groups, groups[order], strict=True))
        assert len(pairs) == len(set(groups[order])) == groups.max() + 1
        assert is_by_group or (sorted(order) == list(y) and (groups[order] == groups).all())


def test_later_rows_do_not_reach_the_training_features():
    gappy = np.where(np.arange(30)[:, None] % 7 == 0, np.nan, X)
    shifted = np.vstack([gappy[:20], 1000 + gappy[20:]])
    train, test = np.arange(30)[None] < 15, np.arange(30)[None] // 5 == 3
    results = [
        jaxrtp.compare(rows, Y, train, test_masks=test, methods="LR") for rows in (gappy, shifted)
    ]
    pd.testing.assert_frame_equal(*(result.probabilities["LR"] for result in results))


def test_another_seed_is_a_replication():
    first, second = ({m.tobytes() for m in jaxrtp.random_splits(85, 200, seed=s)} for s in (0, 1))
    assert not first & second
    assert jaxrtp.random_splits(85, 4)[3, np.random.default_rng(3).permutation(85)[:51]].all()


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.integers(1, 3)), min_size=2))
def test_the_area_under_the_curve(rows):
    y, rank, weight = np.float32(rows).T
    scores, indicators = np.stack([rank, -rank, rank % 2], 1), np.eye(3, dtype="f4")[y.astype(int)]
    areas = [
        roc_auc_score(y == k, scores[:, int(k)], sample_weight=weight) for k in set(y) if np.ptp(y)
    ]
    expected = np.mean(areas) if areas else np.nan
    np.testing.assert_allclose(area_under_roc(scores, indicators, weight), expected, atol=1e-6)


@pytest.mark.layouts
def test_evaluate_splits_takes_labels_by_split_and_gives_the_auc():
    labels = np.stack([Y, 1 - Y, Y, 1 - Y])
    options = {"likelihood": jaxrtp.Categorical(2), "sampler": jaxrtp.Prior(), "n_trees": 10}
    result = jaxrtp.evaluate_splits(KEY, X, labels, MASKS, **options)
    for y, train, scores, auc in zip(
        labels, MASKS, np.asarray(result.probabilities), result.auc, strict=True
    ):
        assert auc == pytest.approx(roc_auc_score(y[~train], scores[~train, 1]))
        assert auc > 0.7
    with pytest.raises(ValueError, match=r"jaxrtp\.compare"):
        jaxrtp.evaluate_splits(KEY, pd.DataFrame({"town": 30 * ["Ely"]}), Y, MASKS, **options)


class Spy(DummyClassifier):
    """It records the rows that it is fitted on."""

    seen = []  # noqa: RUF012

    def fit(self, X, y):
        self.seen.append(np.asarray(X))
        return super().fit(X, y)


def test_a_pca_inside_each_split_is_that_of_its_training_rows():
    wide = blobs(30, 50)[0].astype(float)
    jaxrtp.compare(wide, Y, MASKS[:2], methods={"spy": Spy()}, pca="split")
    direct = jaxrtp.fit_pca(wide[MASKS[1]]).transform(wide[MASKS[1]])
    np.testing.assert_allclose(Spy.seen[-1], direct, atol=1e-5)


def test_compare_with_text_labels_and_a_pca_in_each_split():
    methods = ["Majority", "LR", "wMRTF"]
    result = jaxrtp.compare(X, np.array(["no", "yes"])[Y], MASKS, methods=methods, pca="split")
    assert result.scores.shape == (4, 3)
    assert result.table["mean"]["Majority"] <= 0.5 < 0.7 < result.table["mean"]["wMRTF"]
    with pytest.raises(ValueError, match="no method 'wurtf'"):
        jaxrtp.compare(X, Y, methods=["wurtf"])


@pytest.mark.slow
def test_gl85_matches_the_reference(data_folder):
    table = jaxrtp.read_table(data_folder / "genes/gl85.csv.gz", "grade")
    result = jaxrtp.compare(table.X, table.y, 200, methods=["wuRTF", "RF"], pca="all")
    assert result.table["mean"]["wuRTF"] == pytest.approx(0.831, abs=0.015)
    assert result.sign_test("wuRTF", "RF") < 1e-6


def test_the_default_model_and_raw_genes_stand_beside_the_papers_forests():
    wide = np.hstack([X, np.random.default_rng(0).normal(size=(30, 10))])
    result = jaxrtp.compare(wide, Y, MASKS, methods=["default", "LR-raw"], pca="all")
    plain = jaxrtp.compare(wide, Y, MASKS, methods={"default": "default", "LR-raw": "LR"})
    pd.testing.assert_frame_equal(result.scores, plain.scores)
    assert result.table["mean"].min() > 0.6
    assert "default and LR-raw: standardised columns" in str(result)


@pytest.mark.slow
def test_the_effects_of_categories_are_learned_inside_each_split():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"town": rng.integers(60, size=600), "x": rng.normal(size=600)})
    told, noise = frame["town"] % 2, rng.integers(2, size=600)
    frame["town"] = "t" + frame["town"].astype(str)
    means = [
        jaxrtp.compare(frame, y, 3, methods=["default"]).table["mean"].item() for y in (told, noise)
    ]
    assert means[0] > 0.95 > 0.57 > means[1]


@pytest.mark.slow
def test_the_models_are_compared_by_name_on_a_mixed_frame():
    rows, y = blobs(120)
    frame = pd.DataFrame({"a": rows[:, 0], "b": rows[:, 1], "side": np.where(y, "left", "right")})
    names = ["forest", "additive", "limit", "blend"]
    result = jaxrtp.compare(frame, y, 2, methods=names, scoring="auc")
    assert list(result.scores) == names
    assert result.scores.min(axis=None) > 0.95
