"""Every way of walking a forest gives the same leaves and the same predictions."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrtp
from jaxrtp._models.forest.prediction import predictor


def fitted(n_features, seed=0):
    X = np.random.default_rng(seed).normal(size=(200, n_features)).astype(np.float32)
    y, options = (X[:, 0] > X[:, 1]).astype(int), jaxrtp.table_options(*X.shape)
    return jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2), **options)


@pytest.mark.layouts
@pytest.mark.optimised
@pytest.mark.parametrize("n_features", [12, 100])
def test_numpy_pages_and_one_function_agree(n_features):
    forest = fitted(n_features)
    X = np.random.default_rng(1).normal(size=(2500, n_features)).astype(np.float32)
    for verb in (jaxrtp.apply, jaxrtp.predict_proba):
        paged = np.asarray(verb(forest, X))
        np.testing.assert_allclose(verb(forest, X[:20]), paged[:20], atol=1e-5)
        whole = np.asarray(verb(forest, jnp.asarray(X)))
        assert np.isclose(whole, paged, atol=1e-5).mean() > 0.999  # a row may lie on a cut


def test_each_forest_keeps_its_predictor_for_as_long_as_it_lives():
    forests, row = [fitted(12, seed) for seed in (0, 1)], np.zeros((1, 12))
    values = [predictor.predictor_of(forest).values for forest in forests]
    for index in (0, 1, 0):
        jaxrtp.predict(forests[index], row)
        assert predictor.predictor_of(forests[index]).values is values[index]
    watched = weakref.ref(predictor.predictor_of(forests[0]))
    del forests
    gc.collect()
    assert watched() is None
