"""What a user may tell a blend: its parts' settings, a time limit, an offset, a validation set."""

import threading

import numpy as np
import pytest
from helpers import KEY
from sklearn.model_selection import GridSearchCV

import jaxrtp
from jaxrtp import TessellationClassifier, TessellationRegressor

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(2, 300, 4))
NOISE = RNG.normal(size=300)


def truth(rows):
    return rows[:, 0] + np.sin(2 * rows[:, 1])


Y = truth(X) + 0.3 * NOISE


def regressor(*parts, **settings):
    return TessellationRegressor(*[parts] * bool(parts), random_state=0, **settings)


@pytest.mark.slow
def test_each_setting_reaches_its_part():
    options = {"n_estimators": 12, "max_cuts": 5, "n_rounds": 7, "depth": 2, "learning_rate": 0.5}
    options |= {"noise": 0.3, "variance": 0.8}
    forest, additive, limit = (
        regressor(name).set_params(**options).fit(X, Y).parts_[name]
        for name in ("forest", "additive", "limit")
    )
    assert (forest.n_trees, forest.n_cuts.max()) == (12, 5)
    assert (additive.n_rounds, additive.trees.offsets.shape[1]) == (7, 2)
    assert (limit.noise, limit.variance) == pytest.approx((0.3, 0.8))


@pytest.mark.slow
def test_a_grid_search_finds_the_better_rate():
    search = GridSearchCV(regressor("additive", n_rounds=25), {"learning_rate": [0.01, 0.3]}, cv=2)
    assert search.fit(X, Y).best_params_ == {"learning_rate": 0.3}


def test_a_wrong_setting_is_named():
    with pytest.raises(ValueError, match="depth must be at most 10"):
        regressor("additive", depth=11).fit(X, Y)
    with pytest.raises(ValueError, match="No part has the option 'trees'"):
        jaxrtp.fit_blend(KEY, X, Y, likelihood=jaxrtp.Gaussian(), options={"trees": 3})


@pytest.mark.slow
def test_a_time_limit_keeps_the_rounds_so_far_and_drops_a_late_part(monkeypatch):
    whole, hurried = (regressor("additive", max_time=t).fit(X, Y) for t in (None, 1e-6))
    assert hurried.parts_["additive"].n_rounds == 25 < whole.parts_["additive"].n_rounds

    is_released = threading.Event()
    monkeypatch.setattr(
        "jaxrtp._models.limit.kind.learn_limit", lambda *_, **__: is_released.wait()
    )
    model = regressor("additive", "limit", max_time=1e-6).fit(X, Y)
    is_released.set()
    assert model.weights_ == {"additive": 1, "limit": 0}
    np.testing.assert_array_equal(model.predict(NEW), hurried.predict(NEW))


@pytest.mark.slow
def test_a_validation_set_sets_the_intervals_and_the_rounds_and_is_not_fitted():
    noisier = truth(NEW) + 1.5 * NOISE
    model = regressor().fit(X, Y, X_val=NEW[:200], y_val=noisier[:200])
    low, high = model.predict_interval(NEW[200:]).T
    assert 0.8 < np.mean((low < noisier[200:]) & (noisier[200:] < high)) < 0.98
    assert model.score(NEW[:200], truth(NEW[:200])) > 0.8

    def rounds(**validation):
        classifier = TessellationClassifier(("additive",), random_state=0)
        return classifier.fit(X, Y > 0, **validation).parts_["additive"].n_rounds

    assert rounds(X_val=NEW, y_val=NOISE > 0) < 5 < rounds()


def test_a_wrong_validation_set_is_named():
    with pytest.raises(ValueError, match="both X_val and y_val"):
        regressor().fit(X, Y, X_val=NEW)
    with pytest.raises(ValueError, match="In the validation set: X has 3 features"):
        regressor().fit(X, Y, X_val=NEW[:, :3], y_val=Y)


@pytest.mark.slow
def test_an_offset_is_added_to_the_prediction():
    offset = 100 * NEW[:, 0]
    plain, shifted = regressor("additive").fit(X, Y), regressor("additive")
    shifted.fit(X, Y + offset, offset=offset)
    expected = plain.predict_interval(NEW) + offset[:, None]
    np.testing.assert_allclose(shifted.predict_interval(NEW, offset=offset), expected, atol=1e-3)
    assert shifted.oob_score_ > 0.999 > plain.oob_score_


@pytest.mark.slow
def test_counts_with_an_exposure(tmp_path):
    rng = np.random.default_rng(1)
    exposure, new_exposure = np.exp(rng.uniform(0, 5, (2, 300)))
    counts = rng.poisson(exposure * np.exp(X[:, 0] / 2))
    model = regressor("additive", loss="poisson").fit(X, counts, offset=np.log(exposure))
    jaxrtp.save(tmp_path / "m.rtp", model)
    model = jaxrtp.load(tmp_path / "m.rtp")
    assert np.abs(np.log(model.predict(NEW)) - NEW[:, 0] / 2).mean() < 0.15
    assert model.predict(X, offset=np.log(exposure)).sum() == pytest.approx(counts.sum(), 1e-3)
    new_counts = rng.poisson(new_exposure * np.exp(NEW[:, 0] / 2))
    low, high = model.predict_interval(NEW, offset=np.log(new_exposure)).T
    for rows in (new_exposure < 12, new_exposure > 12):
        assert np.mean(((low <= new_counts) & (new_counts <= high))[rows]) > 0.8
    with pytest.raises(ValueError, match="logarithm of an exposure"):
        model.fit(X, counts, offset=exposure)
