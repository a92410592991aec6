"""Importances against permutation importance, and the baseline of an explanation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import KEY
from sklearn.inspection import permutation_importance

import jaxrtp
from jaxrtp._estimators.comparison import estimator_named

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(1600, 5))).add_prefix("x")
FRAME["useless"], FRAME["decisive"] = np.where(RNG.random((2, 1600)) < [[0.01], [0.03]], "y", "n")
FRAME["town"] = RNG.choice(list("ABCDEF"), 1600)
Y = FRAME.x0 + np.sin(2 * FRAME.x1) + 0.5 * FRAME.x2 + 4 * (FRAME.decisive == "y")
Y += 0.7 * RNG.normal(size=1600)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["forest", "additive", "limit"])
def test_importances_agree_with_those_of_permuting_new_rows(name):
    model = estimator_named(name, True).set_params(random_state=0).fit(FRAME[:600], Y[:600])
    permuted = permutation_importance(model, FRAME[600:], Y[600:], n_repeats=2, random_state=0)
    expected = permuted.importances_mean / permuted.importances_mean.sum()
    np.testing.assert_allclose(model.feature_importances_, expected, atol=0.07)
    assert model.feature_importances_[5] < 0.02


@pytest.mark.slow
def test_a_blend_and_a_limit_are_drawn_with_no_rows():
    X = FRAME.iloc[:100, :5].to_numpy()
    blend = jaxrtp.fit_blend(KEY, X, X[:, 3], likelihood=jaxrtp.Gaussian(), parts=["limit"])
    assert jaxrtp.plot.importances(blend).get_yticklabels()[-1].get_text() == "x3"


@pytest.mark.slow
def test_the_baseline_is_the_mean_prediction_and_a_file_holds_no_row(tmp_path):
    X = FRAME.iloc[:600, :3].to_numpy() @ [[1, 1, 0], [0, 0.2, 0], [0, 0, 1]]
    prices = 2e5 + 3e4 * X[:, 0] * X[:, 1]
    jaxrtp.save(tmp_path / "m.rtp", estimator_named("additive", True).fit(X, prices))
    model = jaxrtp.load(tmp_path / "m.rtp")
    explained = model.explain(X[:3])
    np.testing.assert_allclose(explained.base_values, model.predict(X).mean())
    np.testing.assert_allclose(
        explained.values.sum(1) + explained.base_values, model.predict(X[:3])
    )
    assert np.corrcoef(model._background.T)[0, 1] > 0.9
    assert not (model._background[:, None] == X[None]).all(2).any()

    ax = jaxrtp.plot.explanation(explained)
    assert f"baseline of {model.predict(X).mean():,.0f}" in ax.get_xlabel()
    assert f"{explained.values[0, 0]:+,.0f}" in [text.get_text() for text in ax.texts]
    ax.figure.draw_without_rendering()
    boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
