"""The manual's Poisson likelihood, against exact values."""

import math
import re
from pathlib import Path

import exact
import jax
import numpy as np
import pytest
from exact import POINTS
from helpers import KEY

import jaxrtp

COUNTS = np.array([0, 5, 1, 4, 7, 2])


@pytest.fixture(scope="module")
def poisson():
    page = (Path(__file__).parents[3] / "docs/extending.md").read_text()
    imports = re.search(r"```python\n(.*?)\n\n\n", page, re.S)[1]
    source = re.search(r"@\S+\n@\S+\nclass Poisson.*?\n\n\n", page, re.S)[0]
    exec(f"{imports}\n{source}", names := {"__name__": __name__})
    return names["Poisson"](2.0, 0.5)


def marginal(labels, shape=2.0, rate=0.5):
    """Less the factorials of the labels, which no cut changes."""
    after = shape + labels.sum()
    return rate**shape * math.gamma(after) / math.gamma(shape) / (rate + len(labels)) ** after


@pytest.mark.layouts
def test_smc_estimates_its_evidence(poisson):
    evidence, _ = exact.posterior(
        exact.prior(POINTS, COUNTS, exact.uniform(), 1.5), COUNTS, marginal
    )
    options = {"likelihood": poisson, "sampler": jaxrtp.SMC(10), "budget": 1.5, "n_trees": 200}
    fits = [jaxrtp.fit(jax.random.key(seed), POINTS, COUNTS, **options) for seed in range(30)]
    estimates = [np.exp(np.asarray(forest.log_evidence)).mean() for forest in fits]
    assert exact.z_score(estimates, evidence) < 4.5 < exact.z_score(estimates, 1.2 * evidence)


def test_an_uncut_tree_predicts_its_negative_binomial_and_bad_labels_are_named(poisson):
    forest = jaxrtp.fit(KEY, POINTS, COUNTS, likelihood=poisson, sampler=jaxrtp.SMC(10), budget=0)
    np.testing.assert_allclose(jaxrtp.predict(forest, POINTS), 21 / 6.5, 1e-5)
    np.testing.assert_allclose(jaxrtp.predict_std(forest, POINTS) ** 2, 21 * 7.5 / 6.5**2, 1e-4)
    with pytest.raises(ValueError, match=r"y\[0\] is -1"):
        jaxrtp.fit(KEY, POINTS, COUNTS - 1, likelihood=poisson)


@pytest.mark.slow
def test_the_regressor_takes_it(poisson):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 3))
    rate = np.exp(1 + X[:, 0] / 2)
    model = jaxrtp.RandomTessellationForestRegressor(likelihood=poisson, random_state=0)
    assert model.fit(X[:500], rng.poisson(rate[:500])).score(X[500:], rate[500:]) > 0.75
