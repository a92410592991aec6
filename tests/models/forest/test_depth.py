"""What keeps trees small: pooled scores, early leaves and `max_cuts`."""

import jax
import numpy as np
import pytest
from helpers import KEY

import jaxrtp

MODEL = {"likelihood": jaxrtp.Gaussian(), "n_trees": 25}


def noisy(n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3)).astype(np.float32)
    return X, X[:, 0] + rng.normal(size=n_rows)


@pytest.mark.layouts
@pytest.mark.optimised
@pytest.mark.parametrize("weight", [None, np.array([1.0, 3.0, 0.5, 2.0, 1.0])])
def test_a_pooled_cut_follows_its_exact_law(weight):
    x, y = np.array([0, 1, 3, 4, 6.0]), np.array([0.0, 1.0, 0.4, 2.0, 1.5])
    w = np.ones(5) if weight is None else weight

    def squares(rows):
        return w[rows] @ (y[rows] - np.average(y[rows], weights=w[rows])) ** 2

    n, within = w.sum(), [squares(slice(i)) + squares(slice(i, 5)) for i in range(1, 5)]
    law = np.diff(x) * (np.array(within) + 2 * squares(slice(5)) / n) ** (-(n + 1) / 2)
    options = {"sampler": jaxrtp.Layerwise(64, n_offsets=4, pooled=True), "sample_weight": weight}
    forest = jaxrtp.fit(KEY, x[:, None], y, **MODEL | options | {"n_trees": 4000})
    forest = jax.device_get(forest)
    place = forest.offsets[:, 0] * forest.normal_values[forest.normal_index[:, 0], 0]
    frequencies = np.histogram(place, x)[0] / 4000
    np.testing.assert_allclose(frequencies, law / law.sum(), atol=0.03)
    assert np.abs(frequencies - np.diff(x) / 6).max() > 0.08  # the prior would not pass


def test_small_cells_are_leaves_and_max_cuts_keeps_the_earliest():
    (X, y), sampler = noisy(300), jaxrtp.Layerwise(pooled=True, leaf_rows=6)
    whole = jax.device_get(jaxrtp.fit(KEY, X, y, sampler=sampler, **MODEL))
    rows = whole.node_stats[..., 0]
    assert rows[whole.node_cut >= 0].min() == 7
    assert rows[whole.node_cut < 0].max() == 6
    short = jaxrtp.fit(KEY, X, y, sampler=sampler, max_cuts=9, **MODEL)
    np.testing.assert_allclose(short.times, np.sort(whole.times, 1)[:, :9], rtol=1e-5)


def test_a_very_deep_tree_is_noticed():
    X, y = np.eye(300), np.arange(300.0)
    options = {"sampler": jaxrtp.Layerwise(), "measure": jaxrtp.Sparse(1)}
    with pytest.warns(UserWarning, match=r"A tree is \d+ levels deep"):
        jaxrtp.fit(KEY, X, y, **MODEL | options)
