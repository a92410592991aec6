"""The losses that the regressor takes by name."""

import numpy as np
import pytest
from sklearn.metrics import mean_tweedie_deviance

import jaxrtp
from jaxrtp import TessellationRegressor
from jaxrtp._models.additive.objectives import Labels, Objective
from jaxrtp._models.losses import Loss

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(2, 1000, 4))


def truth(rows):
    return rows[:, 0] + np.sin(2 * rows[:, 1])


def additive(y, **settings):
    return TessellationRegressor(("additive",), random_state=0, **settings).fit(X, y)


@pytest.mark.parametrize("power", [1, 1.3, 2])
def test_tweedies_loss_is_half_the_deviance_and_has_its_gradient(power):
    y, mean = np.float32(RNG.uniform(0.5, 3, (2, 20)))
    objective = Objective.of(Loss.of("tweedie", None, power=power), None)
    labels, scores = Labels.plain(y), np.log(mean)[:, None]
    excess = objective.values(scores, labels) - objective.values(np.log(y)[:, None], labels)
    assert 2 * excess.mean() == pytest.approx(mean_tweedie_deviance(y, mean, power=power), 1e-4)
    rise = objective.values(scores + 0.01, labels) - objective.values(scores - 0.01, labels)
    np.testing.assert_allclose(
        objective.derivatives(scores, labels)[0][:, 0], rise / 0.02, atol=1e-3
    )


@pytest.mark.slow
def test_a_quantile_follows_a_changing_noise_and_is_saved(tmp_path):
    def labels(rows):
        return 1e4 + truth(rows) + np.exp(rows[:, 2] / 2) * RNG.normal(size=1000)

    jaxrtp.save(tmp_path / "m.rtp", additive(labels(X), loss="quantile", quantile=0.9))
    is_below = labels(NEW) < jaxrtp.load(tmp_path / "m.rtp").predict(NEW)
    for rows in (NEW[:, 2] < 0, NEW[:, 2] > 0):
        assert 0.83 < is_below[rows].mean() < 0.96


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["absolute_error", "huber"])
def test_a_robust_loss_ignores_a_tenth_of_wrong_labels(loss):
    y = truth(X) + 0.2 * RNG.normal(size=1000) + 8 * (RNG.random(1000) < 0.1)
    model = TessellationRegressor(loss=loss, random_state=0).fit(X, y)
    assert model.weights_["additive"] == 1
    assert np.abs(model.predict(NEW) - truth(NEW)).mean() < 0.25  # the mean is 0.8 too high


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["gamma", "tweedie"])
def test_positive_means_are_learned_in_proportion(loss):
    mean = np.exp(truth(X))
    y = 500 * (mean * RNG.gamma(4, 0.25, 1000) if loss == "gamma" else RNG.gamma(RNG.poisson(mean)))
    model = additive(y, loss=loss)
    assert np.abs(np.log(model.predict(NEW) / 500) - truth(NEW)).mean() < 0.4
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "gamma"}, r"y\[0\] is 0.0, but the gamma loss needs labels above 0"),
        ({"loss": "mae"}, "one of 'squared_error', 'absolute_error'"),
        ({"loss": "quantile", "quantile": 90}, "quantile must be"),
        ({"loss": "tweedie", "power": 0.5}, "power must be"),
    ],
)
def test_a_wrong_loss_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        additive(np.arange(1000), **settings)
