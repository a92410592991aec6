"""A round against plain NumPy, a cut against its exact law, and whole fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, TWO
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._models.additive import rounds
from jaxrtp._models.additive.candidates import Candidates
from jaxrtp._numerics.histograms import Packed
from jaxrtp._numerics.seeds import Seed

slow, GAUSSIAN, SEED = pytest.mark.slow, jaxrtp.Gaussian(), Seed(np.uint32(1), np.uint32(2))
RNG = np.random.default_rng(0)
X, NEW = np.float32(RNG.normal(size=(2, 1000, 4)))
NOISE = RNG.normal(size=1000)


def truth(rows):
    return rows[:, 0] + rows[:, 1] + np.sin(2 * rows[:, 2])


def fit(y, likelihood=GAUSSIAN, **options):
    return jaxrtp.fit_additive(KEY, X, y, likelihood=likelihood, **options)


def error(model, expected):
    return np.sqrt(np.mean((np.asarray(jaxrtp.predict(model, NEW)) - expected) ** 2))


def fit_of(cells, g, h, ridge=1.5):
    return sum(
        (g[cells == c].sum(0) ** 2 / (h[cells == c].sum(0) + ridge)).sum() for c in set(cells)
    )


@functools.partial(jax.jit, static_argnums=2)
def gains_of(bins, cells, n_cells, g, h):
    return rounds.cut_gains(bins, cells, n_cells, Packed.of(g, h, jnp.uint32(7), len(bins)))


@given(st.integers(0, 2**16))
def test_gains_are_those_of_numpy(seed):
    rng = np.random.default_rng(seed)
    bins, cells = rng.integers(32, size=(3, 80), dtype="i4"), rng.integers(4, size=80, dtype="i4")
    g, h = np.float32(rng.uniform(-1, 1, (80, 2))), np.float32(rng.uniform(size=(80, 2)))
    actual = gains_of(bins, cells, 4, g, h)
    for ridge, matches in ((1.5, True), (3, False)):
        expected = [
            [fit_of(2 * cells + (normal_bins > last), g, h, ridge) for last in range(32)]
            for normal_bins in bins
        ]
        expected = np.array(expected) - fit_of(cells, g, h, ridge)
        assert np.allclose(actual, expected, atol=0.02) == matches


@pytest.mark.parametrize("n_rows", [10, 3000, 2**17])
@pytest.mark.parametrize("lowest", [-1.0, 0.0, -2.0])
def test_packed_sums_are_unbiased_and_do_not_overflow_with_all_rows_in_one_bin(n_rows, lowest):
    g, h = np.float32(np.random.default_rng(0).uniform(size=(2, n_rows, 1)))
    g = g * (1 + (lowest == -1)) + lowest
    for index in (0 * g, g > 0):
        packed, index = Packed.of(g, h, jnp.uint32(7), 1), np.int32(index).T
        for sums, unit, values in zip(packed.sums(index, 2), packed.unit, (g, h), strict=True):
            exact = np.bincount(index[0], values[:, 0], 2)
            np.testing.assert_allclose(
                np.array(sums) * float(unit), exact, atol=0.015 * abs(values).sum()
            )


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_round_is_that_of_numpy(accelerator):
    g, h = np.float32(-truth(X))[:, None], np.ones((1000, 1), "f4")

    @jax.jit
    def draw(seed, depth):
        candidates = Candidates.along(seed, jnp.eye(4), X.T, np.ones(1000, bool))
        noise = jax.tree.map(lambda a: a[0], rounds.Noise.draw(seed.fold(1), 1, 4, 4, 1))
        (normal, last_bin, gains), leaves = rounds.draw_levels(
            candidates, rounds.Derivatives(g, h), noise, depth, accelerator
        )
        return candidates.normals[normal], candidates.offsets(normal, last_bin), gains, leaves

    normals, offsets, gains, leaves = jax.device_get(draw(SEED, 3))
    assert (gains[3], offsets[3] > 1e9) == (0, True)  # the level past the depth
    cells = np.zeros(1000, int)
    for level in range(3):
        before, cells = (
            fit_of(cells, g, h),
            cells + 2**level * (X @ normals[level] > offsets[level]),
        )
        np.testing.assert_allclose(gains[level], fit_of(cells, g, h) - before, rtol=1e-2)
    np.testing.assert_array_equal(leaves, cells)
    expected = -np.bincount(cells, g[:, 0], 8) / (np.bincount(cells, minlength=8) + 1.5)
    np.testing.assert_allclose(
        rounds.newton_steps(leaves, 8, rounds.Derivatives(g, h))[0][:, 0], expected, atol=1e-5
    )


@pytest.mark.parametrize(("unit", "matches"), [(1.0, True), (0.5, False)])
def test_a_cut_is_drawn_by_its_exact_probabilities(unit, matches):
    gains = np.float32([[0, 1, 2], [0.5, 2.5, -1]])
    gumbel = rounds.Noise.draw(jax.device_put(SEED), 20_000, 1, 1, 1).gumbel[:, 0, :6]
    cuts = jax.vmap(lambda gumbel: rounds.draw_cut(gains.ravel(), unit, gumbel))(gumbel)
    law = np.exp(gains.ravel()) / np.exp(gains).sum()
    assert np.allclose(np.bincount(cuts, minlength=6) / 20_000, law, atol=0.012) == matches


def test_a_fit_learns_stops_on_noise_shrugs_off_wild_labels_and_is_saved(tmp_path):
    y = truth(X) + 0.3 * NOISE
    jaxrtp.save(tmp_path / "m.rtp", fit(y))
    assert error(jaxrtp.load(tmp_path / "m.rtp"), truth(NEW)) < 0.25
    assert fit(NOISE).n_rounds < 20
    assert error(fit(np.where(np.arange(1000) < 5, 1e7, y)), truth(NEW)) < 0.45
    assert error(fit(np.where(X[:, 3] > 0, np.nan, y), mask=X[:, 3] <= 0), truth(NEW)) < 0.4
    assert error(fit(np.full(1000, 7.0)), 7) < 1e-4
    with pytest.raises(TypeError, match="no posterior"):
        jaxrtp.update(fit(NOISE), X, y)


@slow
def test_counts_with_an_exposure():
    exposure = np.random.default_rng(1).uniform(1, 30, 1000)
    counts = np.random.default_rng(2).poisson(exposure * np.exp(X[:, 0] / 2))
    assert error(fit(counts, loss="poisson", offset=np.log(exposure)), np.exp(NEW[:, 0] / 2)) < 0.2
    with pytest.raises(ValueError, match="needs labels of at least 0"):
        fit(counts - 1, loss="poisson")


@slow
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_loss_with_no_curvature_converges_in_any_units(unit):
    model = fit(unit * (50 + truth(X) + 0.3 * NOISE), loss=pinball)
    below = unit * (50 + truth(NEW) + 0.3 * NOISE) < np.asarray(jaxrtp.predict(model, NEW))
    assert 0.73 < below.mean() < 0.88
    assert error(model, unit * (50.25 + truth(NEW))) < 0.27 * unit


@slow
def test_a_loss_that_is_flat_far_from_the_labels():
    model = fit(500 + truth(X) + 0.3 * NOISE, loss=lambda s, y: -jnp.exp(-jnp.square(s - y) / 8))
    assert error(model, 500 + truth(NEW)) < 0.3


def pinball(scores, y):
    return jnp.maximum(0.8 * (y - scores), 0.2 * (scores - y))


@slow
@pytest.mark.parametrize(
    ("n_classes", "loss"),
    [
        (12, None),
        (2, optax.sigmoid_binary_cross_entropy),
        (3, optax.softmax_cross_entropy_with_integer_labels),
    ],
)
def test_classes(n_classes, loss):
    edges = np.quantile(X[:, 0], np.arange(1, n_classes) / n_classes)
    model = fit(np.digitize(X[:, 0], edges), jaxrtp.Categorical(n_classes), loss=loss, n_rounds=100)
    assert np.mean(np.asarray(jaxrtp.predict(model, NEW)) == np.digitize(NEW[:, 0], edges)) > 0.9


def test_a_loss_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="one number for each row"):
        fit(NOISE, loss=lambda scores, y: jnp.mean(scores - y))


@slow
@pytest.mark.layouts
def test_a_traced_batch_agrees_with_eager_fits():
    def probabilities(y):
        model = fit(y, TWO, n_rounds=40)
        return jaxrtp.predict_proba(model, NEW), model.status

    y = (truth(X) > 0).astype("i4")
    actual, status = jax.jit(jax.vmap(probabilities))(np.stack([y, y + 1]))
    assert status.tolist() == [0, jaxrtp.Status.BAD_LABELS]
    assert np.abs(np.asarray(actual[0] - probabilities(y)[0])).mean() < 0.03
    assert np.isnan(actual[1]).all()
