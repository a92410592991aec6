"""Guided cuts."""

import jax
import numpy as np
import pytest
from helpers import KEY, TWO, assert_separates

import jaxrtp

pytestmark = [pytest.mark.layouts, pytest.mark.optimised]
GUIDED = jaxrtp.Layerwise(2, n_offsets=16, n_guided=2, guided_axes=32)


@pytest.mark.parametrize("regression", [False, True])
def test_the_first_cut_of_a_guided_tree_points_where_the_labels_change(regression):
    X, direction = np.random.default_rng(0).normal(size=(250, 8)), np.resize([1, -1], 8) / 8**0.5
    y, likelihood = (X @ direction, jaxrtp.Gaussian()) if regression else (X @ direction > 0, TWO)
    options = {"measure": jaxrtp.Sparse(1), "sampler": GUIDED, "n_trees": 50}
    forest = jax.device_get(jaxrtp.fit(KEY, X, y, likelihood=likelihood, **options))
    cosines = np.abs([forest.normals(tree)[0] @ direction for tree in range(50)])
    np.testing.assert_array_equal(forest.guided, np.arange(50) % 2 == 1)
    np.testing.assert_allclose(cosines[~forest.guided], 8**-0.5, 1e-5)
    assert np.median(cosines[forest.guided]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "n_features"), [(3000, 5), (60, 700)])
def test_guided_trees_separate_their_rows_and_never_use_a_feature_of_weight_zero(
    n_rows, n_features
):
    X = np.random.default_rng(0).standard_normal((n_rows, n_features), np.float32)
    y = np.digitize(X[:, 0] + X[:, 1] * X[:, 2], [-1, 0, 1])
    options = {"measure": jaxrtp.Sparse(2, np.arange(n_features) > 0), "sampler": GUIDED}
    forest = jaxrtp.fit(KEY, X, y, likelihood=jaxrtp.Categorical(4), n_trees=4, **options)
    assert_separates(forest, X, y)
    assert not any(np.asarray(forest.normals(tree))[:, 0].any() for tree in range(4))
