"""`compare`."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import blobs
from sklearn.dummy import DummyClassifier

import jaxrtp
from jaxrtp._estimators import comparison

X, Y = blobs()
MASKS = jaxrtp.random_splits(30, 4)


def test_the_sign_test_counts_ties_against_the_better_method():
    scores = pd.DataFrame({"a": [0.9, 0.9, 0.9, 0.5], "b": [0.5, 0.5, 0.5, 0.5]})
    result = comparison.Comparison(scores, "accuracy", "split")
    assert result.sign_test("a", "b") == pytest.approx(5 / 16)
    assert result.sign_test("b", "a") == 1
    assert re.search(
        r"inside each split.*a +80.0% +20.0% +best.*b +50.0% +0.0% +0.31", str(result), re.S
    )
    assert "<table" in result._repr_html_()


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
