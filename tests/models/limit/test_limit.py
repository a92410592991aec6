"""The limit against exact values, and under JAX's transforms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TWO, python
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.linalg import solve_triangular
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxrtp
from jaxrtp._models.limit.kernel import jittered_cholesky, oblique_kernel
from jaxrtp._models.limit.learning import leave_one_out_gradient
from jaxrtp._numerics.linalg import cholesky, solve_lower

slow, GAUSSIAN = pytest.mark.slow, jaxrtp.Gaussian()
RNG = np.random.default_rng(0)
X, NEW = np.float32(RNG.normal(size=(60, 3))), np.float32(RNG.normal(size=(7, 3)))
Y = np.float32(5 + np.sin(2 * X[:, 0]) + X[:, 1] + 0.1 * RNG.normal(size=60))
FIXED = {"map": np.float32([1, 0.5, 0.2]), "scale": 2.0, "noise": 0.05}


def fixed(X=X, y=Y, **options):
    return jaxrtp.fit_limit(KEY, X, y, likelihood=GAUSSIAN, **FIXED | options)


def peer(nu=0.5, weight=1.0):
    matern = kernels.Matern(2 / FIXED["map"].astype(float), "fixed", nu=nu)
    model = GaussianProcessRegressor(matern, alpha=0.05 / weight, normalize_y=True)
    return model.fit(X.astype(float), Y.astype(float))


def test_the_kernel_is_the_share_of_prior_trees_that_keep_two_rows_together():
    rows = np.float32([[0, 0], [0.3, 0.4], [1.5, -1], [-1, 2]])
    leaves = np.asarray(
        jaxrtp.apply(jaxrtp.sample_prior(KEY, rows, budget=2.0, n_trees=3000), rows)
    )
    together = (leaves[:, None] == leaves).mean(2)
    rate = 2.0 / np.pi  # the budget, times half the mean of |cos|
    np.testing.assert_allclose(oblique_kernel(rate * rows, rate * rows), together, atol=0.03)
    smooth = np.exp(-np.square(np.log(oblique_kernel(rate * rows, rate * rows))))
    assert np.abs(smooth - together).max() > 0.1


@pytest.mark.parametrize(("nu", "matches"), [(0.5, True), (1.5, False)])
def test_mean_variance_and_evidence_are_those_of_a_gaussian_process(nu, matches):
    limit, exact = fixed(), peer(nu)
    mean, std = exact.predict(NEW, return_std=True)
    evidence = exact.log_marginal_likelihood_value_ - 60 * np.log(Y.std())
    actual = jaxrtp.predict(limit, NEW), jaxrtp.predict_std(limit, NEW), limit.log_evidence
    for values, expected in zip(
        actual, (mean, np.sqrt(std**2 + 0.05 * Y.var()), evidence), strict=True
    ):
        assert np.allclose(values, expected, rtol=1e-4) == matches


def test_the_compiler_does_not_fold_the_kernel_matrix_of_a_constant_limit():
    limit = jax.device_get(fixed())
    program = jax.jit(lambda rows: jaxrtp.predict_std(limit, rows)).lower(NEW).compile()
    size = len(limit.rows)
    assert not re.search(rf"f32\[{size},{size}\]\S* constant", program.as_text())
    np.testing.assert_allclose(program(NEW), jaxrtp.predict_std(limit, NEW), rtol=1e-4)


def test_an_update_is_a_refit_with_the_same_map(compiled):
    limit = jaxrtp.update(fixed(X[:40], Y[:40]), X[40:41], Y[40:41])
    stale, before = jaxrtp.predict(limit, NEW), len(compiled)
    for row in range(41, 60):
        limit = jaxrtp.update(limit, X[row : row + 1], Y[row : row + 1])
    assert len(compiled) == before
    np.testing.assert_allclose(jaxrtp.predict(limit, NEW), peer().predict(NEW), rtol=1e-4)
    assert not np.allclose(stale, peer().predict(NEW), rtol=1e-2)


def test_draws_have_the_predicted_covariance():
    draws = np.asarray(jaxrtp.sample_predictions(KEY, fixed(), np.vstack([NEW, NEW + 0.1]), 20_000))
    mean, covariance = peer().predict(np.vstack([NEW, NEW + 0.1]), return_cov=True)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.025)
    assert np.abs(np.diag(draws.var(0)) - covariance).max() > 0.1  # independent draws would fail


def test_gradients_match_differences_and_are_finite_at_a_training_row():
    limit, step = fixed(), np.array([1e-5, 0, 0])

    def exact(rows):
        mean, std = peer().predict(rows, return_std=True)
        return np.array([mean, np.sqrt(std**2 + 0.05 * Y.var())])

    differences = (exact(NEW + step) - exact(NEW - step)) / 2e-5
    for verb, expected in zip((jaxrtp.predict, jaxrtp.predict_std), differences, strict=True):
        gradients = jax.jit(jax.grad(lambda rows, verb=verb: verb(limit, rows).sum()))
        np.testing.assert_allclose(gradients(NEW)[:, 0], expected, atol=1e-3)
        assert np.abs(expected).max() > 0.05
        assert np.isfinite(gradients(X[:7])).all()


@slow
def test_the_evidence_has_gradients_in_the_rows_and_the_settings():
    def evidence(t):
        return fixed(
            X * (1 + t[0]), scale=2 + t[1], noise=0.05 + 0.1 * t[2], map=FIXED["map"] + t[3]
        ).log_evidence

    evidence, steps = jax.jit(evidence), 0.01 * jnp.eye(4)
    expected = [(evidence(step) - evidence(-step)) / 0.02 for step in steps]
    np.testing.assert_allclose(jax.grad(evidence)(jnp.zeros(4)), expected, rtol=0.02, atol=0.02)


@given(st.integers(0, 2**16))
def test_masked_rows_change_nothing(seed):
    mask = np.random.default_rng(seed).permutation(60) < 45
    actual = jaxrtp.predict(fixed(np.where(mask[:, None], X, np.nan), mask=mask), NEW)
    np.testing.assert_allclose(actual, jaxrtp.predict(fixed(X[mask], Y[mask]), NEW), rtol=1e-4)


def test_a_weight_of_two_is_a_repeated_row():
    weight = 1 + np.arange(40) % 2
    repeated = fixed(X[:40].repeat(weight, 0), Y[:40].repeat(weight))
    actual = jaxrtp.predict(fixed(X[:40], Y[:40], sample_weight=weight), NEW)
    np.testing.assert_allclose(actual, jaxrtp.predict(repeated, NEW), rtol=1e-3)


@pytest.mark.parametrize(("power", "matches"), [(1, True), (0, False)])
def test_the_gradient_that_learns_the_map_is_that_of_refits_without_each_row(power, matches):
    rng = np.random.default_rng(0)
    matrix = np.asarray(oblique_kernel(X[:12], X[:12]), float) + 0.1 * np.eye(12)
    target, weight, change = rng.normal(size=(12, 2)), rng.random(12), rng.normal(size=(12, 12))

    def loss(matrix):
        rests = ~np.eye(12, dtype=bool)
        actual = [
            matrix[~rest][0, rest] @ np.linalg.solve(matrix[rest][:, rest], target[rest])
            for rest in rests
        ]
        return (
            weight.sum() ** 2
            / (weight @ weight)
            * np.log(weight**power @ np.square(target - actual).sum(1))
        )

    change += change.T
    expected = (loss(matrix + 1e-6 * change) - loss(matrix - 1e-6 * change)) / 2e-6
    gradient = jax.jit(leave_one_out_gradient)(*map(np.float32, (matrix, target, weight)))[1]
    assert np.isclose((np.asarray(gradient) * change).sum(), expected, rtol=1e-3) == matches


def test_a_failed_factorisation_gets_more_noise():
    assert np.isnan(cholesky(jnp.ones((5, 5)))).any()
    # Rounding has pushed a correlation past 1, and left a factor whose last pivot is nearly 0.
    rounded = jnp.array([[1.001, 1.00099], [1.00099, 1.001]])
    assert jittered_cholesky(rounded)[1, 1] ** 2 < 5e-4 < jittered_cholesky(rounded, 0.5)[1, 1] ** 2
    lower = np.asarray(jittered_cholesky(jnp.ones((5, 5))))
    np.testing.assert_allclose(lower @ lower.T, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": 0.0}, "noise is 0.0"),
        ({"map": np.ones(2)}, "map has shape"),
        ({"y": Y * np.nan}, r"y\[0\] is nan"),
        ({"groups": [1, 2]}, "groups has shape"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        fixed(**options)


@slow
def test_under_a_trace_bad_input_sets_the_status():
    limits = jax.vmap(lambda y: fixed(y=y))(jnp.stack([Y, Y * np.nan]))
    assert limits.status.tolist() == [0, jaxrtp.Status.BAD_LABELS]
    actual = jax.vmap(lambda limit: jaxrtp.predict(limit, NEW))(limits)
    np.testing.assert_allclose(actual[0], peer().predict(NEW), rtol=1e-4)
    assert np.isnan(actual[1]).all()


@slow
@pytest.mark.parametrize(
    ("rows", "y"),
    [
        (X[:2], Y[:2]),
        (X[:1].repeat(20, 0), Y[:20]),
        (X[:20], 0 * Y[:20] + 3),
        (X[:20] * [1, 0, 0], Y[:20]),
    ],
)
def test_degenerate_data(rows, y):
    limit = jaxrtp.fit_limit(KEY, rows, y, likelihood=GAUSSIAN)
    np.testing.assert_allclose(jaxrtp.predict(limit, rows).mean(), y.mean(), rtol=0.02)
    assert np.isfinite(jaxrtp.predict_std(limit, NEW)).all()
    one_class = jaxrtp.fit_limit(KEY, rows, np.ones(len(rows), int), likelihood=TWO)
    assert jaxrtp.predict(one_class, NEW).tolist() == [1] * 7


@slow
@pytest.mark.parametrize("n_rows", [600, 5000])
def test_a_learned_limit_finds_its_direction_and_is_calibrated(n_rows, tmp_path):
    rows = np.random.default_rng(1).normal(size=(n_rows + 2000, 8))
    y = np.sin(rows[:, 0] + rows[:, 1]) + 0.1 * np.random.default_rng(2).normal(size=len(rows))
    jaxrtp.save(
        tmp_path / "m.rtp", jaxrtp.fit_limit(KEY, rows[2000:], y[2000:], likelihood=GAUSSIAN)
    )
    limit, rows, y = jaxrtp.load(tmp_path / "m.rtp"), rows[:2000], y[:2000]
    assert np.std(np.asarray(jaxrtp.predict(limit, rows)) - y) < 0.15
    low, high = np.asarray(jaxrtp.predict_quantiles(limit, rows, [0.05, 0.95])).T
    assert 0.86 < np.mean((low < y) & (y < high)) < 0.94
    near, far = np.asarray(jaxrtp.predict_std(limit, np.array([rows[0], rows[0] + 1000])))
    assert far > 2 * near
    draws = np.asarray(jaxrtp.sample_predictions(KEY, limit, rows[:20], 500))
    np.testing.assert_allclose(draws.mean(0), jaxrtp.predict(limit, rows[:20]), atol=0.05)


@slow
def test_the_noise_is_chosen_for_a_given_map():
    rows, noise = np.split(np.random.default_rng(1).normal(size=(400, 3)), [2], 1)
    low, high = (
        fixed(rows, rows[:, 0] + size * noise[:, 0], map=np.ones(2), scale=None, noise=None).noise
        for size in (0, 1)
    )
    assert low < 0.02
    assert high > 0.1


@slow
def test_ten_columns_among_twenty_thousand():
    rows, y = np.random.default_rng(0).normal(size=(251, 20_000)), np.arange(251) % 2
    rows[:, :10] += 1.5 * y[:, None]
    limit = jaxrtp.fit_limit(KEY, rows[:51], y[:51], likelihood=TWO)
    assert np.mean(np.asarray(jaxrtp.predict(limit, rows[51:])) == y[51:]) >= 0.9
    assert max(leaf.size for leaf in jax.tree.leaves(limit)) < 100 * 20_000


BATCHES = """
import jax, jax.numpy as jnp, jaxrtp, numpy as np
rng, key, gaussian = np.random.default_rng(0), jax.random.key(0), jaxrtp.Gaussian()
X = rng.normal(size=(1030, 8)).astype("f4")
y, masks = np.sin(X[:, 0]) + X[:, 1] * X[:, 2], rng.random((10, 1030)) < 0.9

def learned(mask):
    limit = jaxrtp.fit_limit(key, X, y, likelihood=gaussian, mask=mask)
    return jaxrtp.predict(limit, X), jaxrtp.predict_std(limit, X)

def objective(scale, mask):
    fixed = {"map": np.ones(8), "scale": scale, "noise": 0.1}
    limit = jaxrtp.fit_limit(key, X, y, likelihood=gaussian, mask=mask, **fixed)
    return limit.log_evidence + jaxrtp.predict_std(limit, X[:50] + 1).sum()

batch = jax.jit(jax.vmap(learned))
for _ in range(2):
    assert np.abs(batch(masks)[0] - y).mean() < 0.2
scales, masks = jnp.arange(2.0, 6.0), masks[:4]
one_by_one = list(map(jax.jit(jax.grad(objective)), scales, masks))
inside = jax.jit(jax.vmap(jax.grad(objective)))(scales, masks)
outside = jax.jit(jax.grad(lambda scales: jax.vmap(objective)(scales, masks).sum()))(scales)
np.testing.assert_allclose([inside, outside], [one_by_one] * 2, rtol=2e-3, atol=0.02)
print(np.abs(one_by_one).max() > 1)
"""


@slow
@pytest.mark.optimised
def test_batches_of_fits_and_of_their_gradients_do_not_hang():
    assert python("-c", BATCHES, timeout=400, XLA_FLAGS="").stdout == "True\n"


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
@pytest.mark.parametrize("transposed", [False, True])
def test_batched_solves_and_their_gradients_are_those_of_jax(axes, transposed):
    lower, right = np.float32(RNG.normal(size=(2, 3, 4, 4)))
    lower = np.tril(lower) + 4 * np.eye(4, dtype="f4")[None]
    arrays = [a if axis == 0 else a[0] for a, axis in zip((lower, right), axes, strict=True)]

    def gradients(solve):
        return jax.jit(jax.grad(lambda a: (jax.vmap(solve, axes)(*a) ** 2).sum()))(arrays)

    ours = gradients(lambda a, b: solve_lower(a, b, transposed))
    theirs = gradients(lambda a, b: solve_triangular(a, b, lower=True, trans=int(transposed)))
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5)
