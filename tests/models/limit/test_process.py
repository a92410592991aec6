"""The limit's whole kernel: that it is one of tessellations, and what is learned of it."""

import jax
import numpy as np
import pytest
from helpers import KEY, python
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxrtp
from jaxrtp._models.limit import limit as limit_module
from jaxrtp._models.limit import posterior
from jaxrtp._models.limit.learning import Sample
from jaxrtp._models.limit.process import loss_gradient

slow, GAUSSIAN = pytest.mark.slow, jaxrtp.Gaussian()
RNG = np.random.default_rng(0)
X, NEW = np.float32(RNG.uniform(-1, 1, (224, 3))), np.float32(RNG.uniform(-1, 1, (500, 3)))
NOISE = np.float32(RNG.normal(size=224))
PLAIN = {"map": np.ones(3), "scale": 2.0, "noise": 0.05}


def fitted(y, n_rows=224, X=X, **settings):
    """Rows are masked and not dropped, so that the tests share their programs."""
    return jaxrtp.fit_limit(
        KEY, X, y, likelihood=GAUSSIAN, mask=np.arange(224) < n_rows, **settings
    )


def coverage(limit, rows, y):
    low, high = np.asarray(jaxrtp.predict_quantiles(limit, rows, [0.05, 0.95])).T
    return np.mean((low <= y) & (y <= high))


def rmse(limit, y):
    return np.sqrt(np.mean(np.square(np.asarray(jaxrtp.predict(limit, NEW)) - y)))


def steps(rows):
    return np.float32(rows[:, 0] > 0.2) + rows[:, 1] * rows[:, 2]


@slow
def test_a_learned_kernel_is_the_share_of_prior_trees_that_keep_two_rows_together():
    limit = fitted(steps(X) + 0.05 * NOISE, map=None, scale=6.0, mondrian=[0.4, 0.1, 0])
    limit = fitted(steps(X), map=limit.map, scale=6.0, mondrian=limit.mondrian, noise=0.1)
    # The two measures cut independently, one the mapped rows and one the warped ones.
    rows, options = NEW[:6], {"n_trees": 3000, "budget": 1.0}
    mapped, warped = 4 / 6 * limit.map(rows), limit.map.warped(rows)  # half the mean |cos| is 1/4
    oblique = jaxrtp.sample_prior(KEY, mapped, **options)
    axes = jaxrtp.Mondrian(limit.mondrian)
    mondrian = jaxrtp.sample_prior(jax.random.key(7), warped, measure=axes, **options)
    leaves = np.array([jaxrtp.apply(oblique, mapped), jaxrtp.apply(mondrian, warped)])
    is_together = leaves[:, :, None] == leaves[:, None]
    np.testing.assert_allclose(limit.kernel(rows, rows), is_together.all(0).mean(2), atol=0.03)
    for one_measure in is_together:
        assert np.abs(limit.kernel(rows, rows) - one_measure.mean(2)).max() > 0.1


@pytest.mark.parametrize(("nu", "matches"), [(2.5, True), (1.5, False)])
def test_with_all_terms_it_is_scikit_learns_gaussian_process(nu, matches):
    y, far = np.float64(steps(X)), 1e9
    limit = fitted(y, **PLAIN, mondrian=[0.5, 0, 0], leaf_scale=1.5, variance=3.0)
    cuts = kernels.Matern(2.0, nu=0.5) * kernels.Matern([2.0, far, far], nu=0.5)
    kernel = 3.0 * cuts * kernels.Matern(1.5, nu=nu)
    exact = GaussianProcessRegressor(kernel, alpha=0.05, normalize_y=True, optimizer=None)
    mean, covariance = exact.fit(np.float64(X), y).predict(NEW[:9], return_cov=True)
    pairs = [
        (jaxrtp.predict(limit, NEW[:9]), mean),
        (jaxrtp.predict_std(limit, NEW[:9], noise=False), np.sqrt(np.diag(covariance))),
        (jaxrtp.predict_covariance(limit, NEW[:9], noise=False), covariance),
        (jaxrtp.predict_covariance(limit, NEW[:9]), covariance + 0.05 * y.var() * np.eye(9)),
        (limit.log_evidence, exact.log_marginal_likelihood_value_ - 224 * np.log(y.std())),
    ]
    for actual, expected in pairs:
        assert np.allclose(actual, expected, rtol=1e-3, atol=2e-4) == matches


def test_each_term_can_vanish():
    rows, y = NEW[:5], steps(X)
    vanished = fitted(y, **PLAIN, mondrian=np.zeros(3), leaf_scale=np.inf, variance=1.0)
    np.testing.assert_allclose(
        vanished.kernel(rows, rows), fitted(y, **PLAIN).kernel(rows, rows), 1e-5
    )
    smooth = fitted(
        y, **PLAIN | {"scale": np.inf}, mondrian=np.zeros(3), leaf_scale=1.5, variance=1.0
    )
    np.testing.assert_allclose(smooth.kernel(rows, rows), kernels.Matern(1.5, nu=2.5)(rows), 1e-4)


@slow
def test_the_evidence_has_gradients_in_every_term():
    def evidence(t):
        terms = {"mondrian": 0.3 + t[:3], "leaf_scale": 1.5 + t[3], "variance": 2 + t[4]}
        return fitted(steps(X), X=X * (1 + t[5]), **PLAIN, **terms).log_evidence

    evidence, moves = jax.jit(evidence), np.float32(0.01 * np.eye(6))
    expected = [(evidence(move) - evidence(-move)) / 0.02 for move in moves]
    np.testing.assert_allclose(jax.grad(evidence)(0 * moves[0]), expected, rtol=0.02, atol=0.05)


def test_the_evidence_of_a_learned_limit_refuses_a_gradient():
    with pytest.raises(ValueError, match="Give map, scale and noise"):
        jax.eval_shape(jax.grad(lambda scale: fitted(steps(X), scale=scale).log_evidence), 3.0)


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_the_gradient_that_learns_the_process_is_that_of_its_loss(share):
    rng = np.random.default_rng(0)
    matrix, target = kernels.Matern(1.0)(X[:12]) + 0.1 * np.eye(12), rng.normal(size=12)

    def evidence_loss(matrix, target):
        return (target @ np.linalg.solve(matrix, target) + np.linalg.slogdet(matrix)[1]) / 2

    def loss(matrix):
        whole, rests = evidence_loss(matrix, target), ~np.eye(12, dtype=bool)
        left_out = sum(whole - evidence_loss(matrix[rest][:, rest], target[rest]) for rest in rests)
        return (1 - share) * whole + share * left_out

    change = (lambda a: a + a.T)(rng.normal(size=(12, 12)))
    expected = (loss(matrix + 1e-6 * change) - loss(matrix - 1e-6 * change)) / 2e-6
    batch = Sample(X=X[:12], targets=np.float32(target[:, None]), weight=np.ones(12, "f4"))
    for tried, matches in ((share, True), (1 - share, False)):
        gradient = jax.jit(loss_gradient)(np.float32(matrix), batch, tried)
        assert np.isclose((np.asarray(gradient) * change).sum(), expected, rtol=1e-3) == matches


@slow
def test_a_step_gets_axis_aligned_cuts_or_dense_ones_and_what_is_learned_can_be_given_back():
    y = steps(X) + 0.05 * NOISE
    limit = fitted(y)
    assert rmse(limit, steps(NEW)) < 0.7 * rmse(fitted(y, **PLAIN), steps(NEW))
    at_step, elsewhere = np.asarray(limit.cut_density(np.float32([[0.2, 0, 0], [-0.6, 0, 0]])))
    assert at_step[0] > 2 * elsewhere[0]
    names = "map", "scale", "mondrian", "leaf_scale", "variance", "noise"
    again = fitted(y, **{name: getattr(limit, name) for name in names})
    # The rows are solved in another order, and float32 rounds by up to a tenth of the noise.
    assert rmse(again, np.asarray(jaxrtp.predict(limit, NEW))) < 0.01


@slow
def test_what_is_fixed_stays_so():
    fixed = {"mondrian": [0, 0.25, 0], "leaf_scale": np.inf, "variance": 2.0, "noise": 0.125}
    limit = fitted(steps(X), warp=False, **fixed)
    assert {name: np.asarray(getattr(limit, name)).tolist() for name in fixed} == fixed
    np.testing.assert_array_equal(limit.cut_density(NEW[:2]), 1)
    assert rmse(limit, steps(NEW)) < 0.25


@slow
def test_far_from_the_data_intervals_hold_a_trend():
    far = 3 * NEW / np.linalg.norm(NEW, axis=1, keepdims=True)
    limit = fitted(2 * X[:, 0] + X[:, 1] + 0.05 * NOISE, 200)
    assert coverage(limit, far, 2 * far[:, 0] + far[:, 1]) > 0.75


@slow
@pytest.mark.usefixtures("fresh_programs")
def test_jitter_does_not_narrow_the_intervals(monkeypatch):
    factor = posterior.jittered_cholesky
    monkeypatch.setattr(
        posterior, "jittered_cholesky", lambda K, _: factor(K + 0.5 * np.eye(len(K), dtype="f4"))
    )
    y, new = np.split(np.float32(np.random.default_rng(1).normal(size=724)), [224])
    limit = jaxrtp.fit_limit(
        KEY, X[:, :2], y, likelihood=GAUSSIAN, map=np.ones(2), variance=1.0, noise=0.01
    )
    assert coverage(limit, NEW[:, :2], new) > 0.8


@slow
def test_few_exact_evaluations_have_no_noise():
    y = np.sin(3 * X[:, 0]) + X[:, 1] ** 2
    limit = fitted(y, 45)
    assert np.asarray(jaxrtp.predict_std(limit, X[:45])).max() < 0.02 * y.std()
    assert coverage(limit, NEW, np.sin(3 * NEW[:, 0]) + NEW[:, 1] ** 2) > 0.8


@slow
@pytest.mark.parametrize("constant", ["feature", "label", "nothing"])
def test_batches_end_near_one_fit(constant):
    rows, is_first = X.copy(), np.arange(224) < 120
    rows[is_first, 0] *= constant != "feature"
    y = np.where(is_first & (constant == "label"), 0, rows[:, 0] + rows[:, 1] + 0.1 * NOISE)
    n_first = 20 if constant == "nothing" else 120
    limit = jaxrtp.update(fitted(y, n_first, rows), rows[n_first:], y[n_first:])
    assert rmse(limit, np.asarray(jaxrtp.predict(fitted(y, X=rows), NEW))) < 0.2 * y.std()
    assert int(limit.n_learned_rows) == 224


@pytest.mark.parametrize("weight", [1e3, 1e9])
def test_one_precise_row_does_not_shrink_every_interval(weight):
    limit = fitted(steps(X), 200, **PLAIN)
    updated = jaxrtp.update(limit, X[200:201], steps(X[200:201]), sample_weight=[weight])
    ratio = np.median(jaxrtp.predict_std(updated, NEW) / jaxrtp.predict_std(limit, NEW))
    assert 0.9 < ratio < 1.15


def test_the_factor_is_kept_and_not_saved(tmp_path, monkeypatch):
    limit, calls = fitted(steps(X), **PLAIN), []
    run = limit_module.run_on_device
    monkeypatch.setattr(limit_module, "run_on_device", lambda f, *a: calls.append(f) or run(f, *a))
    first, second = (jaxrtp.predict_std(limit, NEW) for _ in range(2))
    assert calls == [limit_module.cholesky_factors]
    np.testing.assert_array_equal(first, second)
    jaxrtp.save(tmp_path / "m.rtp", limit)
    assert (tmp_path / "m.rtp").stat().st_size < 224 * 224


@pytest.mark.parametrize(
    ("settings", "error", "cause"),
    [
        ({"mondrian": [1, -1, 0]}, ValueError, r"mondrian\[1\] is -1"),
        ({"mondrian": [1]}, ValueError, "mondrian has shape"),
        ({"leaf_scale": 0}, ValueError, "leaf_scale is 0"),
        ({"scale": np.inf}, ValueError, "scale is inf"),
        ({"variance": np.nan}, ValueError, "variance is nan"),
        ({"warp": "ranks"}, TypeError, "warp must be"),
    ],
)
def test_a_bad_setting_is_named(settings, error, cause):
    with pytest.raises(error, match=cause):
        fitted(steps(X), **settings)


def test_only_a_limit_has_a_covariance():
    forest = jaxrtp.fit(KEY, X[:32], NOISE[:32], likelihood=GAUSSIAN, sampler=jaxrtp.Prior())
    with pytest.raises(TypeError, match="takes a Limit, and this is a Forest"):
        jaxrtp.predict_covariance(forest, X)
    with pytest.raises(TypeError, match="noise=False takes a Limit"):
        jaxrtp.predict_std(forest, X, noise=False)


IN_FLOAT64 = """
import jax, jaxrtp, numpy as np, sys
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
jax.config.update("jax_enable_x64", True)
X, new = np.split(np.random.default_rng(0).random((50, 2)), [40])
y, key, gaussian = 1e6 + np.sin(3 * X[:, 0]) + X[:, 1], jax.random.key(0), jaxrtp.Gaussian()
fixed = {"map": np.ones(2), "scale": np.inf, "leaf_scale": 0.7, "noise": 1e-9}
limit = jaxrtp.fit_limit(key, X[:38], y[:38], likelihood=gaussian, **fixed)
jaxrtp.save(sys.argv[1], jaxrtp.update(limit, X[38:], y[38:]))
limit = jaxrtp.load(sys.argv[1])
matern = kernels.Matern(0.7, nu=2.5)
exact = GaussianProcessRegressor(matern, alpha=1e-9, normalize_y=True, optimizer=None)
mean, std = exact.fit(X, y).predict(new, return_std=True)
np.testing.assert_allclose(jaxrtp.predict(limit, new) - 1e6, mean - 1e6, atol=1e-7)
np.testing.assert_allclose(jax.jit(jaxrtp.predict)(limit, new) - 1e6, mean - 1e6, atol=1e-7)
np.testing.assert_allclose(jaxrtp.predict_std(limit, new, noise=False), std, rtol=1e-5)
learned = jaxrtp.fit_limit(key, X, y, likelihood=gaussian)
assert abs(jaxrtp.predict(learned, X) - y).max() < 0.01
results = (
    jaxrtp.predict_quantiles(learned, new, [0.5]),
    jaxrtp.sample_predictions(key, learned, new, 2),
    jaxrtp.predict_covariance(learned, new),
    jaxrtp.predict(jaxrtp.fit_limit(key, np.float32(X), y, likelihood=gaussian, **fixed), new),
)
print(*(result.dtype for result in results))
"""


@slow
def test_it_works_in_float64_when_the_caller_does(tmp_path):
    printed = python("-c", IN_FLOAT64, tmp_path / "m.rtp").stdout
    assert printed == "float64 float64 float64 float32\n"
