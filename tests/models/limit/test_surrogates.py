"""The limit as a surrogate for smooth functions whose values range widely."""

import jax
import numpy as np
import pytest

import jaxrtp


@pytest.mark.slow
def test_a_quartic_with_steep_walls_is_resolved_in_its_valley():
    def quartic(points):
        x, y = (10 * points - 5).T
        return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2

    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        near = np.array([0.8, 0.7]) + 0.06 * rng.normal(size=(120, 2))
        X, new = np.vstack([rng.random((10, 2)), near[:20]]), near[20:]
        limit = jaxrtp.fit_limit(jax.random.key(seed), X, quartic(X), likelihood=jaxrtp.Gaussian())
        errors.append(np.median(abs(jaxrtp.predict(limit, new) - quartic(new))))
    assert max(errors) < 1, errors  # where the walls reach 890
