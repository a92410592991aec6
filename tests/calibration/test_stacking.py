"""The weights of a blend, against optima that are known."""

import numpy as np
import pytest
from helpers import TWO
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.stacking import fit_stacking
from jaxrtp._data.dataset import prepare

N_ROWS = 20_000


def data_of(y, likelihood, weight=None):
    return prepare(np.zeros((len(y), 1)), y, likelihood=likelihood, sample_weight=weight)


@given(st.integers(0, 2**16))
def test_independent_errors_get_weights_in_proportion_to_their_precisions(seed):
    rng = np.random.default_rng(seed)
    y, stds = rng.normal(size=N_ROWS), rng.uniform(0.5, 2, 3)
    parts = [Predictive(mean=np.float32(y + std * rng.normal(size=N_ROWS))) for std in stds]
    weights = fit_stacking(parts, data_of(y, jaxrtp.Gaussian()))
    np.testing.assert_allclose(weights, stds**-2 / (stds**-2).sum(), atol=0.05)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.85])
def test_labels_from_a_mixture_give_back_its_weights(share):
    rng = np.random.default_rng(0)
    first, second = np.float32(rng.beta(0.5, 0.5, (2, N_ROWS)))
    mixed = share * first + (1 - share) * second
    parts = [Predictive(probabilities=np.stack([1 - p, p], 1)) for p in (first, second)]
    weights = fit_stacking(parts, data_of(rng.random(N_ROWS) < mixed, TWO))
    np.testing.assert_allclose(weights, [share, 1 - share], atol=0.03)
    parts, counts = [Predictive(mean=5 * p) for p in (first, second)], rng.poisson(5 * mixed)
    weights = fit_stacking(parts, data_of(counts, jaxrtp.Gaussian()), power=1)
    np.testing.assert_allclose(weights, [share, 1 - share], atol=0.03)


def test_the_part_that_is_right_on_the_heavy_rows_wins():
    noise, is_even = (
        np.float32(np.random.default_rng(0).normal(size=2000)),
        np.arange(2000) % 2 == 0,
    )
    parts = [Predictive(mean=noise * np.where(rows, 0.1, 1)) for rows in (is_even, ~is_even)]
    data = data_of(np.zeros(2000), jaxrtp.Gaussian(), np.where(is_even, 1, 1e-6))
    assert fit_stacking(parts, data)[0] >= 0.9


def test_with_no_common_rows_the_weights_are_equal():
    parts = [Predictive(mean=np.full(5, np.nan, "float32"))] * 3
    np.testing.assert_allclose(fit_stacking(parts, data_of(np.ones(5), jaxrtp.Gaussian())), 1 / 3)
