"""A fifth model needs only a `kind.py` and its name in the registry."""

import sys
import types
from dataclasses import dataclass, field

import jax
import numpy as np
import pytest
from helpers import KEY

import jaxrtp
from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std
from jaxrtp._data.dataset import prepare
from jaxrtp._data.folds import folds_of
from jaxrtp._models import registry
from jaxrtp._models.interface import Fit, Model, ModelKind, Part
from jaxrtp._numerics.checks import check_seed
from jaxrtp._numerics.validation import expect_floats


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linear(Model):
    coefficients: np.ndarray
    residuals: ResidualQuantiles
    likelihood: jaxrtp.Likelihood
    status: np.ndarray
    n_features: int = field(metadata={"static": True})
    repeats: None = None

    def predictive(self, X, device, *, with_std):
        mean = X @ np.asarray(self.coefficients)
        return Predictive(mean=mean, std=np.full_like(mean, self.residuals.scale))

    def importances(self, data):
        return np.square(self.coefficients)

    def validate(self):
        expect_floats(self, coefficients=(self.n_features,))


def fit_part(seed, data, folds, settings):
    is_fitted = data.mask & ~folds.is_validation
    coefficients = np.linalg.lstsq(data.X[is_fitted], data.y[is_fitted])[0]
    held_out = Predictive(mean=data.X @ coefficients, std=np.ones_like(data.y))
    residuals, held_out = calibrate_std(held_out.only_where(folds.is_validation), data)
    return Fit(
        Linear(coefficients, residuals, data.likelihood, data.status, data.X.shape[1]), held_out
    )


def fit_linear(key, X, y, **rows):
    data, seed = prepare(X, y, **rows), check_seed(key)
    return fit_part(seed, data, folds_of(seed, data), None).model


@pytest.fixture
def _registered(monkeypatch):
    kind = ModelKind(
        model=Linear, fit=fit_linear, memory_needed=lambda *_: 1, part=Part(fit=fit_part)
    )
    monkeypatch.setitem(sys.modules, "jaxrtp._models.linear.kind", types.SimpleNamespace(KIND=kind))
    registry.MODEL_NAMES.append("linear")
    yield
    registry.MODEL_NAMES.remove("linear")


@pytest.mark.usefixtures("_registered")
def test_it_is_evaluated_blended_explained_and_saved(tmp_path):
    rng, gaussian = np.random.default_rng(0), jaxrtp.Gaussian()
    X = np.float32(rng.normal(size=(200, 4)))
    y = X @ [1, 2, 0, 0] + 0.01 * rng.normal(size=200)
    masks = jaxrtp.random_splits(200, 2)
    assert (
        jaxrtp.evaluate_splits(KEY, X, y, masks, likelihood=gaussian, model="linear").r2.min()
        > 0.99
    )
    model = jaxrtp.TessellationRegressor(("forest", "linear"), random_state=0).fit(X, y)
    assert list(model.weights_) == ["forest", "linear"]
    jaxrtp.save(
        tmp_path / "m.rtp",
        jaxrtp.fit_blend(KEY, X, y, likelihood=gaussian, parts=("forest", "linear")),
    )
    blend = jaxrtp.load(tmp_path / "m.rtp")
    assert blend.weights.tolist() == [0, 1]
    np.testing.assert_allclose(jaxrtp.predict_quantiles(blend, X, [0.5])[:, 0], y, atol=0.05)
    effects = X.var(0) * [1, 4, 0, 0]  # 1,000 pairs leave the first share an error of about 0.01
    shares = jaxrtp.feature_importances(blend, X, y)
    np.testing.assert_allclose(shares, effects / effects.sum(), atol=0.03)
