"""Intervals follow the noise where it varies, and stay as they were where it does not."""

import jax
import numpy as np
import pytest

import jaxrtp
from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._calibration.spread import fit_spread
from jaxrtp._data.dataset import prepare

MODELS = {
    "blend": jaxrtp.TessellationRegressor,
    "additive": lambda **options: jaxrtp.TessellationRegressor(("additive",), **options),
    "forest": jaxrtp.RandomTessellationForestRegressor,
}


def table(kind, seed):
    rng = np.random.default_rng(seed)
    X, noise = rng.normal(size=(3000, 6)), rng.normal(size=3000)
    X[:, 2] = X[:, 2] > 0.85
    if kind == "flagged":
        return X, 2 * X[:, 0] + X[:, 1] + np.where(X[:, 2], 1.5, 0.3) * noise, X[:, 2] > 0
    size = np.exp(0.7 * X[:, 0] + 0.4 * X[:, 1])
    return X, size * np.exp(0.2 * noise), size > np.quantile(size, 0.8)


@pytest.mark.parametrize("kind", ["flagged", "dearest"])
@pytest.mark.parametrize(
    "name", ["forest", *(pytest.param(n, marks=pytest.mark.slow) for n in ("blend", "additive"))]
)
def test_noisy_and_quiet_rows_are_both_covered(name, kind):
    coverages = []
    for seed in range(4):
        X, y, is_noisy = table(kind, seed)
        low, high = MODELS[name](random_state=seed).fit(X[:1000], y[:1000]).predict_interval(X).T
        is_held, is_new = (low <= y) & (y <= high), np.arange(3000) >= 1000
        coverages.append([is_held[is_new & rows].mean() for rows in (is_noisy, ~is_noisy)])
    np.testing.assert_allclose(np.mean(coverages, 0), 0.9, atol=0.05)


def spread_of(X, y):
    data = prepare(X, y, likelihood=jaxrtp.Gaussian())
    zeros = np.zeros(len(data.y), "float32")
    held_out = Predictive(mean=zeros, std=zeros + 1)
    return data, held_out, ResidualQuantiles.gaussian(np.float32(-np.inf)).quantiles


def test_even_noise_seldom_gets_a_spread():
    n_uneven = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        noise = rng.standard_t(3, 300) if seed % 2 else rng.normal(size=300)
        data, held_out, own = spread_of(rng.normal(size=(300, 2 + seed)), noise)
        n_uneven += fit_spread(held_out, data, own).heights.any()
    assert n_uneven <= 5


def test_the_true_ratio_is_found_in_numpy_and_under_jit():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(4000, 3)), rng.random(4000) < 0.2])
    data, held_out, own = spread_of(X, rng.normal(size=4000) * (1 + 4 * X[:, 3]))
    for fit in fit_spread, jax.jit(fit_spread):
        std = np.asarray(fit(held_out, data, own).applied(data.X, held_out).std)[:4000]
        assert std[X[:, 3] > 0].mean() / std[X[:, 3] == 0].mean() == pytest.approx(5, rel=0.1)
