"""The likelihoods against direct computations."""

import exact
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

import jaxrtp


@given(arrays(int, 3, elements=st.integers(0, 10**6)), st.sampled_from([1e-6, 1e-3, 0.5, 20.0]))
def test_categorical_marginal(counts, size):
    alpha = size * np.array([1.0, 0.5, 2.0])
    expected = np.sum(special.gammaln(alpha + counts) - special.gammaln(alpha))
    expected -= special.gammaln(alpha.sum() + counts.sum()) - special.gammaln(alpha.sum())
    likelihood = jaxrtp.Categorical(3, alpha.astype(np.float32))
    actual = likelihood.log_marginal(jnp.asarray(counts, jnp.float32))
    assert float(actual) == pytest.approx(expected, rel=1e-5, abs=1e-4 + 2e-7 * counts.sum())


@given(arrays(float, st.integers(1, 4), elements=st.floats(-5, 5)))
def test_gaussian_marginal(labels):
    likelihood = jaxrtp.Gaussian(0.5, 0.6, 0.5, 4.0)
    actual = likelihood.log_marginal(likelihood.statistics(jnp.asarray(labels)).sum(1))
    assert float(actual) == pytest.approx(np.log(exact.gaussian(labels)), abs=1e-4)


def test_default_alpha():
    for counts, expected in (([30, 20, 0], [0.03, 0.02]), ([3000, 1000, 0], [0.75, 0.25])):
        y = jnp.asarray(np.repeat([0.0, 1.0, 2.0], counts))
        alpha = np.asarray(jaxrtp.Categorical(3).with_defaults(y, jnp.ones_like(y)).alpha)
        np.testing.assert_allclose(alpha[:2], expected, rtol=1e-6)
        assert 0 < alpha[2] < 1e-5
