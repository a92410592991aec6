"""Every way to the default forest grows the same trees."""

import numpy as np
import pytest
from helpers import KEY, TWO

import jaxrtp
from jaxrtp._numerics.checks import check_seed


def table(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    X[:, -1] = 5
    return np.float32(X * rng.uniform(1, 300, shape[1])), np.int32(X[:, 0] > 0)


@pytest.mark.parametrize("shape", [(64, 4), pytest.param((32, 500), marks=pytest.mark.slow)])
def test_fit_the_blend_the_estimator_and_the_splits_agree(shape):
    X, y = table(shape)
    options = {"likelihood": TWO, **jaxrtp.table_options(*shape)}

    def of_fit(key, X):
        return jaxrtp.predict_proba(jaxrtp.fit(key, X, y, **options), X)

    part = jaxrtp.fit_blend(KEY, X, y, likelihood=TWO, parts=("forest",)).parts["forest"]
    np.testing.assert_allclose(jaxrtp.predict_proba(part, X), of_fit(KEY, X), atol=1e-5)

    with pytest.warns(UserWarning, match="x"):
        estimator = jaxrtp.RandomTessellationForestClassifier(random_state=0).fit(X, y)
    expected = of_fit(np.uint32([0, estimator.seed_]), estimator.encode(X))
    np.testing.assert_allclose(estimator.predict_proba(X), expected, atol=1e-5)

    is_train = np.arange(2 * len(y)) < len(y)
    result = jaxrtp.evaluate_splits(KEY, np.vstack([X, X]), [*y, *y], is_train[None], **options)
    key = np.stack(check_seed(KEY).fold(3).fold(0))
    np.testing.assert_allclose(result.probabilities[0][len(y) :], of_fit(key, X), atol=1e-5)
