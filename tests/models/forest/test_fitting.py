"""`fit` and the predictions: determinism, tracing, hard data and bad input."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SAMPLERS, TWO, assert_same_trees, assert_separates, blobs, fit
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxrtp
from jaxrtp._runtime.programs import forget_programs

X, Y = blobs()
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def changed(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


@pytest.mark.layouts
@every_sampler
def test_a_tree_depends_on_the_key_and_its_index_alone(sampler):
    whole = fit(X, Y, sampler=sampler, n_trees=130)
    first = fit(X, Y, jax.random.PRNGKey(0), sampler=sampler, n_trees=7, memory=3e7)
    rest = fit(X, Y, sampler=sampler, n_trees=123, first_tree=7)
    assert_same_trees(jaxrtp.merge(first, rest), whole, X)
    other = fit(X, Y, jax.random.key(1), sampler=sampler, n_trees=130)
    assert not np.array_equal(other.offsets, whole.offsets)


@pytest.mark.layouts
@every_sampler
def test_new_data_weights_trees_and_budgets_compile_nothing(sampler, compiled):
    jaxrtp.predict(fit(X, Y, sampler=sampler), X)
    other, labels = blobs(27, seed=1)
    before = len(compiled)
    options = {
        "measure": jaxrtp.Uniform([1, 2, 3]),
        "budget": 4,
        "n_trees": 230,
        "mask": other[:, 0] < 2,
    }
    jaxrtp.predict_proba(fit(other, labels, sampler=sampler, **options), other)
    assert len(compiled) == before


NEAR = np.vstack([X[:15], X[:15] + np.float32(1e-4)]), np.repeat([0, 1], 15)
HARD = {
    "outlier": (changed(X, 0, 1e6), Y, None),
    "near duplicates": (*NEAR, None),
    "one float apart": (np.vstack([X[:15], np.nextafter(X[:15], np.float32(9))]), NEAR[1], None),
    "tiny scale": (X * 1e-12, Y, None),
    "huge scale": (X * 1e25, Y, None),
    "uneven columns": (X * [[1e-3, 1, 1e3]], Y, None),
    "uneven weights": (changed(X, (slice(None), 2), 0), Y, [1e-3, 1, 1e3]),
    "identical rows": (np.vstack([X[:15], X[:15]]), NEAR[1], None),
    "all rows identical": (0 * X, Y, None),
    "constant column": (changed(X, (slice(None), 1), 5), Y, None),
    "one row": (X[:1], Y[:1], None),
    "one class": (X, 0 * Y, None),
}


@every_sampler
@pytest.mark.parametrize(
    "kind", [jaxrtp.Uniform, pytest.param(jaxrtp.Mondrian, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", HARD)
def test_hard_data_is_separated(sampler, kind, case):
    rows, labels, weights = HARD[case]
    rows = rows.astype(np.float32)
    forest = fit(rows, labels, sampler=sampler, measure=kind(weights or np.ones(3)))
    assert_separates(forest, rows, labels)
    np.testing.assert_allclose(np.asarray(jaxrtp.predict_proba(forest, rows)).sum(1), 1, 1e-5)


@every_sampler
def test_a_feature_of_weight_zero_is_never_used(sampler):
    rows = changed(X, (slice(None), slice(2)), X[:, :2].round())
    forest = fit(rows, Y, sampler=sampler, measure=jaxrtp.Uniform([1, 1, 0]))
    assert not np.asarray(forest.normal_values)[:, 2].any()
    assert_separates(forest, changed(rows, (slice(None), 2), 0), Y)


@every_sampler
@given(
    rows=arrays(np.float32, (12, 3), elements=st.integers(-3, 3)),
    labels=arrays(int, 12, elements=st.integers(0, 1)),
    power=st.integers(-10, 10),
)
def test_any_small_table_is_separated(sampler, rows, labels, power):
    rows = rows * np.float32(10.0**power)
    assert_separates(fit(rows, labels, sampler=sampler), rows, labels)


@pytest.mark.slow
@every_sampler
@pytest.mark.parametrize(
    ("n_rows", "n_features", "measure"),
    [
        (40, 1, jaxrtp.Uniform()),
        (1100, 20, jaxrtp.Uniform()),
        (70, 120, jaxrtp.Mixture([jaxrtp.Sparse(1), jaxrtp.Sparse(3)])),
        (70, 4, jaxrtp.Mixture([jaxrtp.Mondrian(), jaxrtp.Uniform()])),
    ],
)
def test_other_shapes_with_an_absent_class(sampler, n_rows, n_features, measure):
    rows, labels = blobs(n_rows, n_features)
    labels = labels + 10 * (rows[:, 0] > 1)
    options = {"likelihood": jaxrtp.Categorical(12), "measure": measure, "sampler": sampler}
    assert_separates(fit(rows, labels, n_trees=2, **options), rows, labels)


@every_sampler
def test_cuts_keep_to_the_budget_and_follow_their_parents(sampler):
    forest = jax.device_get(fit(X, Y, sampler=sampler, budget=2.0))
    real = np.arange(forest.times.shape[1]) < forest.n_cuts[:, None]
    assert real.any()
    assert (forest.times[real] <= 2).all()
    assert np.isinf(forest.times[~real]).all()
    tree, node = np.nonzero(forest.node_cut[:, 1:] >= 0)
    assert (
        forest.times[tree, forest.node_cut[tree, node + 1]] >= forest.times[tree, node // 2]
    ).all()
    assert not np.asarray(fit(X, Y, sampler=sampler, budget=0).n_cuts).any()


@pytest.mark.slow
@every_sampler
@pytest.mark.parametrize("max_cuts", [0, 3])
def test_max_cuts(sampler, max_cuts):
    forest = fit(X, np.arange(30) // 2 % 2, sampler=sampler, max_cuts=max_cuts)
    assert (np.asarray(forest.n_cuts) == max_cuts).all()
    assert {len(set(leaves)) for leaves in np.asarray(jaxrtp.apply(forest, X)).T} == {max_cuts + 1}


def test_predictions_follow_from_the_leaves():
    forest, new = fit(X, Y, budget=1.0, n_trees=11), blobs(seed=5)[0]
    leaves = np.asarray(jaxrtp.apply(forest, new))
    posterior = np.asarray(forest.node_stats)[np.arange(11), leaves] + 15 / 1000
    expected = (posterior / posterior.sum(2, keepdims=True)).mean(1)
    np.testing.assert_allclose(jaxrtp.predict_proba(forest, new), expected, rtol=1e-5)
    np.testing.assert_array_equal(jaxrtp.predict(forest, new), posterior.argmax(2).sum(1) > 5)
    assert jaxrtp.predict(forest, new[:0]).shape == (0,)


def test_batches_of_rows_agree_with_a_plain_walk():
    forest = fit(X, Y, n_trees=100)
    rows = blobs(6000, seed=2)[0]
    normals, plain = np.asarray(forest.normals(57)), jax.device_get(forest)
    node = np.zeros(len(rows), int)
    while ((cut := plain.node_cut[57, node]) >= 0).any():
        above = (normals[cut] * rows).sum(1) > plain.offsets[57, cut]
        node = np.where(cut >= 0, 2 * cut + 1 + above, node)
    np.testing.assert_array_equal(np.asarray(jaxrtp.apply(forest, rows))[:, 57], node)


def test_predictions_by_cuts_run_from_the_majority_to_the_forest():
    forest = fit(X[1:], Y[1:], sampler=SAMPLERS["layerwise"])
    staged = np.asarray(jaxrtp.predict_by_cuts(forest, X))
    assert len(staged) == np.asarray(forest.n_cuts).max() + 1
    assert (staged[0] == 1).all()
    np.testing.assert_array_equal(staged[-1], jaxrtp.predict(forest, X))


def test_effective_sample_sizes_cover_each_step():
    forest = jax.device_get(fit(X, Y))
    assert (np.isfinite(forest.ess).sum(1) >= forest.n_cuts).all()
    assert 1 <= np.nanmin(forest.ess) < np.nanmax(forest.ess) <= 20.001
    assert np.isnan(fit(X, Y, sampler=jaxrtp.Prior()).log_evidence).all()


@pytest.mark.layouts
@pytest.mark.parametrize(
    "name",
    ["smc", *(pytest.param(name, marks=pytest.mark.slow) for name in ("prior", "layerwise"))],
)
def test_under_jit_and_vmap_bad_input_shows_as_a_status(name):
    def run(rows, labels, weights):
        forest = fit(rows, labels, sampler=SAMPLERS[name], measure=jaxrtp.Uniform(weights))
        return forest, jaxrtp.predict(forest, X)

    rows = changed([X] * 4, (1, 2, 0), np.nan)
    labels, weights = changed([Y] * 4, (2, 5), -1), changed(np.ones((4, 3)), (3, 1), -1)
    forests, predictions = jax.jit(jax.vmap(run))(rows, labels, weights)
    status = jaxrtp.Status
    expected = [status.OK, status.BAD_FEATURES, status.BAD_LABELS, status.BAD_PARAMETERS]
    assert np.asarray(forests.status)[:, 0].tolist() == expected
    assert (np.asarray(predictions)[1:] == -1).all()
    assert_same_trees(jax.tree.map(lambda a: a[0], forests), fit(X, Y, sampler=SAMPLERS[name]), X)


@pytest.mark.slow
@every_sampler
def test_with_float64_enabled(sampler):
    expected = fit(X, Y, sampler=sampler)
    forget_programs()
    jax.config.update("jax_enable_x64", True)
    try:
        assert_same_trees(fit(X.astype(float), Y, sampler=sampler), expected, X)
    finally:
        jax.config.update("jax_enable_x64", False)
        forget_programs()


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg", "philox2x32", "philox4x32", "threefry4x32"])
def test_every_kind_of_key_works(kind):
    try:
        keys = [jax.random.key(seed, impl=kind) for seed in (0, 0, 1)]
    except ValueError:
        pytest.skip("this version of JAX has no such key")
    first, same, other = (fit(X, Y, key) for key in keys)
    assert_same_trees(first, same, X)
    assert not np.array_equal(first.offsets, other.offsets)


def test_the_callers_arrays_survive():
    rows, labels = jnp.asarray(X), jnp.asarray(Y)
    fit(rows, labels)
    np.testing.assert_array_equal(rows, X)


def test_merging_forests_of_different_measures_keeps_both():
    dense = fit(X, Y)
    sparse = fit(X, Y, measure=jaxrtp.Mondrian(), sampler=jaxrtp.Prior())
    leaves = np.hstack([jaxrtp.apply(dense, X), jaxrtp.apply(sparse, X)])
    np.testing.assert_array_equal(jaxrtp.apply(jaxrtp.merge(dense, sparse), X), leaves)
    with pytest.raises(ValueError, match="Fit with likelihood"):
        jaxrtp.merge(dense, fit(X[3:], Y[3:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": changed(X, (4, 1), np.nan)}, "X[4, 1] is nan"),
        ({"X": changed(X, (0, 2), -np.inf)}, "X[0, 2] is -inf"),
        ({"X": changed(X, (0, 2), 1e300)}, "finite in float32"),
        ({"X": X[:, 0]}, "X has shape (30,)"),
        ({"X": X[:0]}, "X has no rows"),
        ({"X": X.astype(str)}, "X must hold real numbers"),
        ({"y": changed(Y, 3, -1)}, "y[3] is -1"),
        ({"y": changed(Y, 7, 2)}, "y[7] is 2"),
        ({"y": changed(Y, 7, 0.5)}, "y[7] is 0.5"),
        ({"y": Y[1:]}, "y has shape (29,)"),
        ({"mask": Y}, "mask must be boolean"),
        ({"mask": Y < 0}, "no row to fit"),
        ({"labelled": np.ones(3, bool)}, "labelled has shape (3,)"),
        ({"sample_weight": changed(Y, 2, -1)}, "sample_weight[2] is -1"),
        ({"measure": jaxrtp.Uniform([1, -2, 1])}, "weights[1] is -2"),
        ({"measure": jaxrtp.Mondrian([1, 1])}, "weights has shape (2,)"),
        ({"measure": jaxrtp.Sparse(2, [0, 0, 0])}, "weights are all zero"),
        ({"measure": jaxrtp.Mixture([jaxrtp.Uniform()], [1, 1])}, "proportions has shape"),
        ({"measure": jaxrtp.Uniform}, "measure must be a measure"),
        ({"likelihood": jaxrtp.Categorical(2, [1, 0])}, "alpha[1] is 0"),
        ({"likelihood": jaxrtp.Gaussian(noise=-1.0)}, "noise is -1"),
        ({"sampler": "smc"}, "sampler must be"),
        ({"budget": -1}, "budget is -1"),
        ({"budget": np.nan}, "budget is nan"),
        ({"n_trees": 0}, "n_trees must be at least 1"),
        ({"max_cuts": 2.5}, "max_cuts must be an integer"),
        ({"key": 0}, "key must be one JAX random key"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        jaxrtp.fit(**{"key": KEY, "X": X, "y": Y, "likelihood": TWO} | options)


def test_bad_input_to_a_prediction_is_named():
    forest = fit(X, Y)
    with pytest.raises(ValueError, match="X has 2 features, but the forest was fitted on 3"):
        jaxrtp.predict(forest, X[:, :2])
    with pytest.raises(ValueError, match=r"X\[1, 1\] is nan"):
        jaxrtp.apply(forest, changed(X, (1, 1), np.nan))
    with pytest.raises(ValueError, match="needs a Gaussian likelihood"):
        jaxrtp.predict_std(forest, X)
