"""`fit_pca` against scikit-learn."""

import numpy as np
import pytest
from helpers import blobs
from sklearn.decomposition import PCA

import jaxrtp


@pytest.mark.parametrize("shape", [(12, 40), (40, 5)])
def test_principal_components(shape):
    X = np.hstack([blobs(*shape)[0].astype(float), np.full((shape[0], 1), 0.1)])
    rank = min(shape[0] - 1, shape[1])
    ours, theirs = jaxrtp.fit_pca(X), PCA(rank, whiten=True, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.weights, theirs.explained_variance_ratio_)
    np.testing.assert_allclose(
        np.abs(ours.transform(X + 1)), np.abs(theirs.transform(X + 1)), atol=1e-8
    )
    with pytest.raises(ValueError, match="two rows that differ"):
        jaxrtp.fit_pca(np.ones(shape))
