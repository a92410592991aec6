"""Small data and checks that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxrtp
from jaxrtp._data.dataset import prepare
from jaxrtp._models.forest.growing.problem import ForestInputs, check_process

FIXTURES = Path(__file__).with_name("fixtures")
KEY = jax.random.key(0)
TWO = jaxrtp.Categorical(2)
SAMPLERS = {"smc": jaxrtp.SMC(20), "prior": jaxrtp.Prior(), "layerwise": jaxrtp.Layerwise()}
EXPECTED_FAILURES = dict.fromkeys(
    (f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")),
    "Only the ratios of weights matter, and a repeated row also changes the columns' scaling. "
    "scikit-learn's own forests fail this check too.",
)


def blobs(n_rows=30, n_features=3, seed=0):
    rng = np.random.default_rng(seed)
    y = np.arange(n_rows) % 2
    return (rng.normal(size=(n_rows, n_features)) + 1.5 * y[:, None]).astype(np.float32), y


def fit(X, y, key=KEY, **options):
    """Fit with settings that keep the number of compiled programs small."""
    measure = jaxrtp.Uniform(np.ones(np.shape(X)[-1]))
    defaults = {"likelihood": TWO, "measure": measure, "sampler": SAMPLERS["smc"], "n_trees": 10}
    return jaxrtp.fit(key, X, y, **defaults | options)


def forest_inputs(X, y, measure, likelihood=TWO, max_cuts=None, **rows):
    data = prepare(X, y, likelihood=likelihood, **rows)
    return ForestInputs(data, check_process(measure, np.inf, max_cuts, data.X.shape[1]))


def python(*arguments, timeout=900, **environment):
    """Run a new process, which must succeed."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
    options = {"capture_output": True, "text": True, "env": environment, "timeout": timeout}
    result = subprocess.run(command, **options)
    assert result.returncode == 0, result.stderr[-3000:]
    return result


def assert_same_trees(one, other, X):
    np.testing.assert_array_equal(one.n_cuts, other.n_cuts)
    np.testing.assert_array_equal(jaxrtp.apply(one, X), jaxrtp.apply(other, X))
    np.testing.assert_allclose(one.log_evidence, other.log_evidence, rtol=1e-4)


def assert_separates(forest, X, y):
    """Each leaf holds one label or one point, and the counts that the forest stores."""
    leaves, stats = np.asarray(jaxrtp.apply(forest, X)), np.asarray(forest.node_stats)
    for tree, assigned in enumerate(leaves.T):
        assert len(set(assigned)) == np.asarray(forest.n_cuts)[tree] + 1
        for leaf in set(assigned):
            rows = assigned == leaf
            assert len(set(y[rows])) == 1 or len(np.unique(X[rows], axis=0)) == 1
            counts = np.bincount(y[rows], minlength=stats.shape[2])
            np.testing.assert_array_equal(stats[tree, leaf], counts)
