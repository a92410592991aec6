"""Similar tables and settings share programs, and the padding that allows it changes nothing."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import KEY
from sklearn.model_selection import cross_val_score

import jaxrtp
from jaxrtp._models.limit import stages

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
X, NEW = np.float32(RNG.normal(size=(2, 120, 8)))
FITS = {"limit": jaxrtp.fit_limit, "additive": jaxrtp.fit_additive, "blend": jaxrtp.fit_blend}


def labelled(n_classes):
    signal = X[:, 0] + np.sin(X[:, 1])
    if not n_classes:
        return {"y": signal, "likelihood": jaxrtp.Gaussian()}
    y = np.digitize(signal, np.quantile(signal, np.arange(1, n_classes) / n_classes))
    return {"y": y, "likelihood": jaxrtp.Categorical(n_classes)}


def expectation(model, rows):
    verb = jaxrtp.predict if isinstance(model.likelihood, jaxrtp.Gaussian) else jaxrtp.predict_proba
    return verb(model, rows)


@pytest.mark.parametrize("is_classes", [False, True])
def test_other_numbers_of_features_and_classes_compile_nothing(is_classes, compiled):
    for n_rows, n_features, n_classes in ((120, 8, 8), (101, 5, 5), (110, 7, 6)):
        before, labels = len(compiled), labelled(is_classes * n_classes)
        for fit in FITS.values():
            model = fit(KEY, X[:n_rows, :n_features], **labels | {"y": labels["y"][:n_rows]})
            assert model.n_features == n_features
            predictions = np.asarray(expectation(model, NEW[:, :n_features]))
            assert predictions.shape[1:] == (n_classes,) * is_classes
        assert n_rows == 120 or len(compiled) == before


def test_the_additive_models_settings_compile_nothing(compiled):
    for n_rounds, depth, rate in ((500, 6, 0.1), (7, 2, 0.5), (130, 5, 0.02)):
        before, settings = len(compiled), {"n_rounds": n_rounds, "depth": depth}
        model = jaxrtp.fit_additive(KEY, X, **labelled(0), **settings, learning_rate=rate)
        assert model.trees.normals.shape == (4 * n_rounds, depth, 8)
        assert model.n_rounds <= n_rounds
        assert np.corrcoef(jaxrtp.predict(model, NEW), NEW[:, 0])[0, 1] > 0.7
        assert n_rounds == 500 or len(compiled) == before


def test_folds_that_differ_in_their_encoded_width_compile_once(compiled):
    frame = pd.DataFrame(X[:, :3], columns=list("abc")).assign(town=["Ely", "Hull", "Rye"] * 40)
    frame.loc[0, "c"] = np.nan  # a fold that trains on this row has a feature for the gap
    seen = []

    def score(model, rows, y):
        accuracy = model.score(rows, y)
        seen.append((model.blend_.n_features, len(compiled)))
        return accuracy

    model = jaxrtp.TessellationClassifier(random_state=0)
    scores = cross_val_score(model, frame, X[:, 0] > 0, scoring=score, cv=3)
    widths, counts = zip(*seen, strict=True)
    assert (len(set(widths)), len(set(counts))) == (2, 1)
    assert scores.min() > 0.8


@pytest.mark.parametrize("n_classes", [0, 5])
@pytest.mark.parametrize("name", ["limit", "additive"])
def test_a_padded_model_predicts_as_the_model_does(name, n_classes):
    model, rows = FITS[name](KEY, X[:, :5], **labelled(n_classes)), NEW[:, :5]
    unpadded = expectation(model, jax.device_put(rows))
    np.testing.assert_allclose(expectation(model, rows), unpadded, atol=2e-3)


def test_padded_features_do_not_change_what_the_limit_learns(monkeypatch):
    def predictions():
        return jaxrtp.predict(jaxrtp.fit_limit(KEY, X[:, :5], **labelled(0)), NEW[:, :5])

    padded = predictions()
    monkeypatch.setattr(stages, "feature_bucket", lambda n_features: n_features)
    np.testing.assert_allclose(padded, predictions(), atol=0.02)


def test_padded_classes_do_not_change_the_limits_evidence():
    padded = jaxrtp.fit_limit(KEY, X[:, :5], **labelled(5))
    settings = {name: getattr(padded, name) for name in ("map", "scale", "noise")}
    plain = jaxrtp.fit_limit(KEY, X[:, :5], **labelled(5), **settings)
    np.testing.assert_allclose(padded.log_evidence, plain.log_evidence, rtol=1e-3)
    np.testing.assert_allclose(padded.target_std, plain.target_std, rtol=1e-5)
