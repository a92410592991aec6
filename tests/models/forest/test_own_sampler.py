"""A sampler from outside the package."""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TWO, blobs

import jaxrtp

X, Y = blobs()


@dataclass(frozen=True)
class Stumps(jaxrtp.Sampler):
    """One cut through the mean of the rows."""

    def start(self, problem, block):
        normals = jax.vmap(lambda key: problem.draw_normals(key, 1))(block.keys)
        projections, rows = normals[:, 0] @ problem.X.T, block.rows.astype(jnp.float32)
        offsets = (projections * rows).sum(1, keepdims=True) / jnp.maximum(
            rows.sum(1, keepdims=True), 1
        )
        sides = jnp.stack([projections <= offsets, projections > offsets], 1).astype(jnp.float32)
        stats = (sides * rows[:, None]) @ problem.statistics.T[None]
        n_cuts, nodes = jnp.ones(len(rows), jnp.int32), jnp.zeros((len(rows), 1), jnp.int32)
        return jaxrtp.Cuts(n_cuts, nodes, normals, offsets, jnp.ones_like(offsets), stats[:, None])


OPTIONS = {"likelihood": TWO, "sampler": Stumps(), "n_trees": 30}


@pytest.mark.layouts
def test_its_trees_are_the_forests():
    forest = jax.device_get(jaxrtp.fit(KEY, X, Y, **OPTIONS))
    chex.assert_tree_shape_prefix((forest.n_cuts, forest.node_stats), (30,))
    normals = np.stack([forest.normals(tree)[0] for tree in range(30)])
    above = (X - X.mean(0)) @ normals.T > 0
    np.testing.assert_array_equal(jaxrtp.apply(forest, X), 1 + above)
    np.testing.assert_array_equal(forest.node_stats[:, 2], above.T @ np.eye(2)[Y])
    traced = jax.jit(lambda X: jaxrtp.apply(jaxrtp.fit(KEY, X, Y, **OPTIONS), X))(X)
    np.testing.assert_array_equal(traced, 1 + above)


def test_it_works_on_splits_and_with_held_out_rows():
    masks = jaxrtp.random_splits(30, 3)
    result = jaxrtp.evaluate_splits(KEY, X, Y, masks, holdout=0.2, **OPTIONS)
    assert np.median(result.accuracy) > 0.7


@pytest.mark.parametrize("name", ["n_cuts", "offsets", "stats"])
def test_cuts_of_a_wrong_shape_are_named(name):
    @dataclass(frozen=True)
    class Wrong(Stumps):
        def start(self, problem, block):
            cuts = super().start(problem, block)
            return cuts._replace(**{name: getattr(cuts, name)[..., None]})

    with pytest.raises(ValueError, match=rf"Cuts.{name} must have shape \(25,"):
        jaxrtp.fit(KEY, X, Y, likelihood=TWO, sampler=Wrong())
