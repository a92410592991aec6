"""The generated data."""

import exact
import numpy as np

import jaxrtp


def test_the_cube_has_the_papers_classes():
    X, y = jaxrtp.datasets.mondrian_cube(20_000)
    assert exact.z_score(y == 0, 0.25**3 + 0.75**3) < 4.5
    np.testing.assert_allclose(np.cov(X.T), np.eye(3) / 12, atol=0.003)
    assert np.abs(X).max() > 0.7
