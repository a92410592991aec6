"""The measures' laws, and a measure from outside the package."""

from dataclasses import dataclass

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxrtp
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process.measures.base import directions_of


@pytest.mark.parametrize("given", [np.array([5.0, 0.0, 1.0, 2.0]), None])
def test_sparse_picks_features_in_turn_without_replacement(given):
    weights = np.full(4, 1 / 4) if given is None else given / given.sum()
    directions = directions_of(jaxrtp.Sparse(2, given), np.ones(4, bool))
    normals, _ = jax.jit(directions.draw)(Seed.of(KEY).split(40_000))
    first, second = np.asarray(normals.features)
    expected = np.outer(weights / (1 - weights), weights) * (1 - np.eye(4))
    frequencies = np.bincount(4 * first + second, minlength=16).reshape(4, 4) / len(first)
    np.testing.assert_allclose(frequencies, expected, atol=0.01)
    assert not frequencies[expected == 0].any()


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
