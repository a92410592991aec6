"""Scoring among many classes, against the likelihood's own formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, forest_inputs
from scipy.special import gammaln

import jaxrtp
from jaxrtp._models.forest.growing.problem import StaticShape, make_problem
from jaxrtp._models.forest.growing.sampler import Block
from jaxrtp._models.forest.tiled import runs
from jaxrtp._numerics.bits import pack_word


@pytest.mark.parametrize(("n_rows", "accelerator"), [(30, False), (9000, False), (700, True)])
def test_each_cut_scores_its_dirichlet_multinomial(n_rows, accelerator):
    """Some classes span many tiles, and 9,000 rows span slices."""
    rng, sampler = np.random.default_rng(0), jaxrtp.Layerwise()
    X, y = np.float32(rng.normal(size=(n_rows, 3))), np.minimum(rng.geometric(0.2, n_rows), 39)
    labelled, alpha = rng.random(n_rows) < 0.9, rng.uniform(0.001, 2, 40)
    inputs = forest_inputs(X, y, jaxrtp.Uniform(), jaxrtp.Categorical(40, alpha), labelled=labelled)
    problem, _ = make_problem(StaticShape.of(inputs, None, accelerator), inputs)
    rows = problem.mask & (rng.random((3, problem.shape.n_rows)) < 0.97)

    @jax.jit
    def scores(problem):
        def sets_of(tiles):
            above = pack_word(problem.X[tiles.rows] > 0.3, 1)
            return jnp.concatenate([above, tiles.real_rows[:, None]], 1)

        state = sampler.start(problem, Block(jax.random.split(KEY, 3), jnp.arange(3), rows))
        return runs.log_likelihoods(problem, sampler._take_cells(problem, state)[0], sets_of, 3)

    def log_marginal(inside):
        counts = np.bincount(y[inside & labelled], minlength=40) + alpha
        return gammaln(counts).sum() - gammaln(counts.sum())

    for actual, cell_rows in zip(np.asarray(scores(problem)), rows[:, :n_rows], strict=False):
        exact = [
            log_marginal(cell_rows & side) + log_marginal(cell_rows & ~side) for side in (X > 0.3).T
        ]
        np.testing.assert_allclose(np.diff(actual), np.diff(exact), atol=0.03)


@pytest.mark.layouts
def test_whole_trees_are_those_that_class_counts_give():
    X = np.random.default_rng(0).normal(size=(400, 2))
    y = np.searchsorted(np.sort(X[:, 0])[10::10], X[:, 0], "right")
    options = {"likelihood": jaxrtp.Categorical(40), "sampler": jaxrtp.Layerwise(), "n_trees": 10}
    by_runs = jaxrtp.fit(KEY, X, y, **options)
    by_classes = jaxrtp.fit(KEY, X, y, sample_weight=np.ones(400), **options)
    assert np.mean(np.asarray(by_runs.n_cuts) == np.asarray(by_classes.n_cuts)) > 0.5
