"""What would give a silently wrong result, or exhaust the machine, is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TWO, blobs, fit

import jaxrtp

X, Y = blobs()
NUMBERS = X[:, 0]


@pytest.mark.parametrize(
    "evidence",
    [
        lambda value: fit(X, Y, budget=value).log_evidence.sum(),
        lambda value: fit(X, NUMBERS, likelihood=jaxrtp.Gaussian(value, 1.0)).log_evidence.sum(),
        lambda value: fit(X, Y, measure=jaxrtp.Uniform(value * jnp.ones(3))).log_evidence.sum(),
        lambda value: fit(value * X, Y).log_evidence.sum(),
    ],
    ids=["budget", "likelihood", "measure", "rows"],
)
def test_gradients_through_the_growing_of_trees(evidence):
    with pytest.raises(ValueError, match="fit_limit"):
        jax.grad(evidence)(1.0)


@pytest.mark.parametrize(
    "fit_model", [jaxrtp.fit, jaxrtp.fit_additive, jaxrtp.fit_limit, jaxrtp.fit_blend]
)
def test_a_column_that_float32_would_flatten(fit_model):
    times = np.column_stack([1.7e9 + np.arange(30.0), X[:, 0]])
    with pytest.raises(ValueError, match="float32"):
        fit_model(KEY, times, Y, likelihood=TWO)


def test_too_many_classes():
    rows = np.random.default_rng(0).normal(size=(15_000, 2))
    with pytest.raises(ValueError, match="5,000 classes, and the limit is 2,000"):
        jaxrtp.TessellationClassifier().fit(rows, np.arange(15_000) % 5000)
    with pytest.raises(ValueError, match="fewer trees"):
        jaxrtp.RandomTessellationForestClassifier().fit(rows, np.arange(15_000) % 1500)
