"""Several numeric targets in one fit."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrtp

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.normal(size=600), "town": RNG.integers(20, size=600).astype(str)})
FRAME["town"] = "t" + FRAME.town
IS_EVEN = FRAME.town.str[1:].astype(int) % 2 == 0
Y = pd.DataFrame({"price": 1e6 + 1e5 * FRAME.a, "days": 3.0 * IS_EVEN})
Y += 0.2 * Y.std().to_numpy() * np.tile(RNG.normal(size=(300, 2)), (2, 1))
TRAIN, TEST = FRAME[:300], FRAME[300:]
KINDS = {
    "forest": jaxrtp.RandomTessellationForestRegressor(random_state=0),
    "additive": jaxrtp.TessellationRegressor(("additive",), random_state=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_answer_has_an_axis_of_targets(kind, tmp_path):
    jaxrtp.save(tmp_path / "m.rtp", KINDS[kind].fit(TRAIN, Y[:300]))
    model = jaxrtp.load(tmp_path / "m.rtp")
    mean, std = model.predict(TEST, return_std=True)
    assert min(model.score(TEST, Y[300:]), model.oob_score_) > 0.9
    assert mean.shape == std.shape == model.oob_prediction_.shape == (300, 2)
    low, high = np.moveaxis(model.predict_interval(TEST), 2, 0)
    np.testing.assert_allclose(((low < Y[300:]) & (Y[300:] < high)).mean(), 0.9, atol=0.08)
    np.testing.assert_array_equal(model.regressors_[1].predict(TEST), model.predict(TEST)[:, 1])
    np.testing.assert_allclose(
        jax.jit(model.as_function())(model.encode(TEST)), mean, atol=1e-3, rtol=1e-5
    )
    np.testing.assert_allclose(model.feature_importances_, 0.5, atol=0.1)
    explained = model.explain(TEST[:2])
    assert list(explained.output_names) == ["price", "days"]
    np.testing.assert_allclose(
        explained.values.sum(1) + explained.base_values, mean[:2], atol=1e-3, rtol=1e-5
    )

    assert model.fit(TRAIN, Y.days[:300]).predict(TEST).shape == (300,)
    assert not hasattr(model, "regressors_")


def test_a_missing_label_and_a_partial_fit_are_refused():
    with pytest.raises(ValueError, match="y contains NaN"):
        KINDS["forest"].fit(FRAME, Y.mask(Y > 1e6))
    with pytest.raises(ValueError, match="partial_fit takes one target"):
        jaxrtp.TessellationRegressor(("limit",)).partial_fit(FRAME, Y)
