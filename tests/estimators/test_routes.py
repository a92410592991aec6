"""Every way to predict gives one answer, and every kind of full memory is treated alike."""

import dataclasses
import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrtp
from jaxrtp import _cli as cli
from jaxrtp._models.limit import kind as limit

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(300, 4)), columns=list("abcd"))
EXPOSURE = np.exp(3 + 0.7 * RNG.normal(size=300))
COUNTS = RNG.poisson(np.exp(0.5 * X["a"] - 1) * EXPOSURE)


def test_under_an_offset_the_function_and_the_command_give_the_estimators_spread(tmp_path, capfd):
    model = jaxrtp.TessellationRegressor(("additive",), loss="poisson", random_state=0)
    model.fit(X, COUNTS, offset=np.log(EXPOSURE))
    expected = np.column_stack([*model.predict(X, return_std=True), model.predict_interval(X)])
    traced = jax.jit(model.as_function(return_std=True))(model.encode(X))
    np.testing.assert_allclose(np.column_stack(traced), expected[:, :2], rtol=1e-4)

    jaxrtp.save(tmp_path / "m.rtp", model)
    X.to_csv(tmp_path / "new.csv", index=False)
    assert cli.main(["predict", str(tmp_path / "m.rtp"), str(tmp_path / "new.csv")]) == 0
    written = pd.read_csv(io.StringIO(capfd.readouterr().out))
    np.testing.assert_allclose(written, expected, rtol=1e-4)
    new = RNG.poisson(np.exp(0.5 * X["a"] - 1))
    assert ((written["lower"] <= new) & (new <= written["upper"])).mean() > 0.8


@pytest.mark.parametrize(
    "error", [MemoryError("Out of memory"), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 GB")]
)
def test_a_part_that_runs_out_of_memory_is_left_out_or_else_named(
    error, monkeypatch, tmp_path, capfd
):
    def fail(*_):
        raise error

    part = dataclasses.replace(limit.KIND.part, fit=fail)
    monkeypatch.setattr(limit, "KIND", dataclasses.replace(limit.KIND, part=part))
    model = jaxrtp.TessellationRegressor(("additive", "limit")).fit(X, X["a"])
    assert model.weights_ == {"additive": 1, "limit": 0}

    X.to_csv(path := tmp_path / "train.csv", index=False)
    assert cli.main(f"fit {path} --label a --model limit --output {path}.rtp".split()) == 1
    assert "ut of memory" in capfd.readouterr().err.splitlines()[-1]
