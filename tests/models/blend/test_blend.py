"""The blend as a JAX function."""

import jax
import numpy as np
import pytest
from helpers import KEY, TWO

import jaxrtp

slow, GAUSSIAN, RNG = pytest.mark.slow, jaxrtp.Gaussian(), np.random.default_rng(0)
X, NEW = np.float32(RNG.normal(size=(2, 200, 4)))


def truth(rows):
    return rows[:, 0] + np.sin(2 * rows[:, 1])


Y = np.float32(truth(X) + 0.2 * RNG.normal(size=200))


def rmse(predictions):
    return np.sqrt(np.mean((np.asarray(predictions) - truth(NEW)) ** 2))


def test_three_parts_are_averaged_by_their_weights_and_saved(tmp_path):
    blend = jaxrtp.fit_blend(KEY, X, Y, likelihood=GAUSSIAN)
    weights = dict(zip(blend.part_names, np.asarray(blend.weights), strict=True))
    assert tuple(weights) == ("forest", "additive", "limit")
    assert sum(weights.values()) == pytest.approx(1)
    by_part = {name: np.asarray(jaxrtp.predict(part, NEW)) for name, part in blend.parts.items()}
    expected = sum(weights[name] * means for name, means in by_part.items())
    np.testing.assert_allclose(jaxrtp.predict(blend, NEW), expected, atol=1e-5)
    assert rmse(expected) < 0.25
    assert jaxrtp.feature_importances(blend, X, Y)[:2].sum() > 0.9
    jaxrtp.save(tmp_path / "m.rtp", blend)
    quantiles = [
        jaxrtp.predict_quantiles(m, NEW, [0.1, 0.9])
        for m in (blend, jaxrtp.load(tmp_path / "m.rtp"))
    ]
    np.testing.assert_array_equal(*quantiles)
    with pytest.raises(TypeError, match="additive part has no posterior"):
        jaxrtp.update(blend, X, Y)


@slow
def test_features_may_have_any_units():
    scale, shift = np.float32([[1e-4, 300, 1e6, 1]]), np.float32([[0, 5e3, -1e7, 0]])
    for parts in (("forest",), ("forest", "additive", "limit")):
        blend = jaxrtp.fit_blend(KEY, X * scale + shift, Y, likelihood=GAUSSIAN, parts=parts)
        assert rmse(jaxrtp.predict(blend, NEW * scale + shift)) < (0.25 if parts[1:] else 0.4)


@slow
@pytest.mark.layouts
def test_a_traced_batch_agrees_with_an_eager_fit_and_marks_bad_input():
    def run(y):
        blend = jaxrtp.fit_blend(KEY, X, y, likelihood=GAUSSIAN)
        return blend, jaxrtp.predict(blend, NEW), jaxrtp.predict_std(blend, NEW)

    blends, means, stds = jax.device_get(jax.jit(jax.vmap(run))(np.stack([Y, Y * np.nan])))
    assert blends.status.tolist() == [0, jaxrtp.Status.BAD_LABELS]
    assert np.isnan(means[1]).all()
    eager, mean, std = jax.device_get(run(Y))
    np.testing.assert_allclose(blends.weights[0], eager.weights, atol=0.16)
    assert np.abs(means[0] - mean).mean() < 0.05
    assert np.mean(stds[0] / std) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(
        jaxrtp.predict(jax.tree.map(lambda a: a[0], blends), NEW), means[0], atol=1e-3
    )


@slow
@pytest.mark.parametrize(("likelihood", "y"), [(GAUSSIAN, Y), (TWO, Y > 0)])
def test_a_blend_of_posteriors_draws_and_updates(likelihood, y):
    blend = jaxrtp.fit_blend(KEY, X, y, likelihood=likelihood, parts=("forest", "limit"))
    predict = jaxrtp.predict if likelihood is GAUSSIAN else jaxrtp.predict_proba
    draws = np.asarray(jaxrtp.sample_predictions(KEY, blend, NEW[:20], 1000))
    assert np.abs(draws.mean(0) - np.asarray(predict(blend, NEW[:20]))).mean() < 0.1
    assert draws.std(0).mean() > 0.03
    rows = NEW[np.abs(truth(NEW)) > 1][:5].repeat(10, 0)
    contrary = -truth(rows) if likelihood is GAUSSIAN else truth(rows) < 0
    before, after = (
        np.abs(np.float32(jaxrtp.predict(m, rows)) - contrary).mean()
        for m in (blend, jaxrtp.update(blend, rows, contrary))
    )
    assert after < before / 2


@slow
@pytest.mark.layouts
def test_many_splits_in_one_call():
    masks = jaxrtp.random_splits(200, 3, train_share=0.8)
    options = {"likelihood": GAUSSIAN, "model": "blend", "devices": jax.devices()}
    result = jaxrtp.evaluate_splits(KEY, X, Y, masks, **options)
    assert result.r2.min() > 0.85
    assert result.n_test_rows.tolist() == [40] * 3
    other = jaxrtp.evaluate_splits(KEY, X, np.where(masks[0], Y, 0), masks, **options)
    np.testing.assert_array_equal(other.predictions[0], result.predictions[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parts": ()}, "one or more of"),
        ({"parts": ("blend",)}, "one or more of"),
        ({"loss": "huberish"}, "loss is 'huberish'"),
        ({"loss": "poisson"}, "needs labels of at least 0"),
        ({"loss": lambda s, y: abs(s - y), "parts": "limit"}, 'for the "additive" part'),
    ],
)
def test_bad_requests_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrtp.fit_blend(KEY, X, Y, likelihood=GAUSSIAN, **options)
