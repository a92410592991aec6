"""Random numbers, likelihoods, measures and preprocessing, each against a direct computation."""

from dataclasses import dataclass

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, blobs
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats
from sklearn.decomposition import PCA

import jaxrtp
from jaxrtp._steps import arrays as tools
from jaxrtp._steps.seeds import Seed


def test_variates_follow_their_laws_and_neighbours_are_independent():
    seeds = Seed.of(KEY).spread(300).spread(300)
    for values, law in ((seeds.uniform(), "uniform"), (seeds.gaussian(), "norm")):
        assert stats.kstest(np.ravel(values), law).pvalue > 1e-3
    digits = np.asarray(seeds.below(10))
    for a, b in ((digits[::2], digits[1::2]), (digits[:, ::2], digits[:, 1::2])):
        assert stats.chisquare(np.bincount(np.ravel(10 * a + b))).pvalue > 1e-3


def test_every_gaussian_variate_is_the_quantile_of_its_uniform():
    bits = jnp.arange(2**23, dtype=jnp.uint32) << 9
    seeds = Seed(bits, bits)
    expected = special.ndtri(np.asarray(seeds.uniform(), float))
    np.testing.assert_allclose(seeds.gaussian(), expected, rtol=2e-6)


@given(arrays(np.float32, 70, elements=st.sampled_from([0, 2.0**-100, 1, 2.0**100])).filter(np.any))
def test_a_weight_of_zero_is_never_chosen(weights):
    ends = tools.running_sum(tools.integer_weights(jnp.asarray(weights)))
    chosen = tools.locate(ends, jnp.stack([0 * ends[-1], ends[-1] // 2, ends[-1] - 1]))
    assert (weights[np.asarray(chosen)] > 0).all()


@given(arrays(bool, 96))
def test_sets_of_rows_survive_packing(flags):
    words = tools.pack(jnp.asarray(flags))
    np.testing.assert_array_equal(tools.unpack(words), flags)
    np.testing.assert_array_equal(tools.running_sum(jnp.asarray(flags)), flags.cumsum())
    assert tools.first_row(words) == (flags.argmax() if flags.any() else 95)


@given(arrays(int, 3, elements=st.integers(0, 10**6)), st.sampled_from([1e-6, 1e-3, 0.5, 20.0]))
def test_categorical_marginal(counts, size):
    alpha = size * np.array([1.0, 0.5, 2.0])
    expected = np.sum(special.gammaln(alpha + counts) - special.gammaln(alpha))
    expected -= special.gammaln(alpha.sum() + counts.sum()) - special.gammaln(alpha.sum())
    likelihood = jaxrtp.Categorical(3, alpha.astype(np.float32))
    found = likelihood._log_marginal(jnp.asarray(counts, jnp.float32))
    assert float(found) == pytest.approx(expected, rel=1e-5, abs=1e-4 + 2e-7 * counts.sum())


@given(arrays(float, st.integers(1, 4), elements=st.floats(-5, 5)))
def test_gaussian_marginal(labels):
    likelihood = jaxrtp.Gaussian(0.5, 0.6, 0.5, 4.0)
    found = likelihood._log_marginal(likelihood._row_stats(jnp.asarray(labels)).sum(1))
    assert float(found) == pytest.approx(np.log(exact.gaussian(labels)), abs=1e-4)


def test_default_alpha():
    for counts, expected in (([30, 20, 0], [0.03, 0.02]), ([3000, 1000, 0], [0.75, 0.25])):
        y = jnp.asarray(np.repeat([0.0, 1.0, 2.0], counts))
        alpha = np.asarray(jaxrtp.Categorical(3)._with_defaults(y, jnp.ones_like(y)).alpha)
        np.testing.assert_allclose(alpha[:2], expected, rtol=1e-6)
        assert 0 < alpha[2] < 1e-5


@pytest.mark.parametrize("given", [np.array([5.0, 0.0, 1.0, 2.0]), None])
def test_sparse_picks_features_in_turn_without_replacement(given):
    weights = np.full(4, 1 / 4) if given is None else given / given.sum()
    directions = jaxrtp.Sparse(2, given)._directions(4)
    normals, _ = jax.jit(directions.draw)(Seed.of(KEY).spread(40_000))
    first, second = np.asarray(normals.features)
    expected = np.outer(weights / (1 - weights), weights) * (1 - np.eye(4))
    found = np.bincount(4 * first + second, minlength=16).reshape(4, 4) / len(first)
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert not found[expected == 0].any()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Along(jaxrtp.Measure):
    normal: jax.Array

    def sample(self, key, n_features):
        return self.normal


def test_a_measure_of_ones_own_cuts_at_half_the_width():
    X, measure = np.array([[0.0, 0.0], [1.0, 2.0]]), Along(jnp.array([3.0, 4.0]))
    forest = jaxrtp.sample_prior(KEY, X, measure=measure, budget=1.0, n_trees=3000)
    assert exact.z_score(np.asarray(forest.n_cuts) == 0, np.exp(-11 / 5 / 2)) < 4.5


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


def test_the_cube_has_the_papers_classes():
    X, y = jaxrtp.datasets.mondrian_cube(20_000)
    assert exact.z_score(y == 0, 0.25**3 + 0.75**3) < 4.5
    np.testing.assert_allclose(np.cov(X.T), np.eye(3) / 12, atol=0.003)
    assert np.abs(X).max() > 0.7
