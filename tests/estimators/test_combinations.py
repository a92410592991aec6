"""Settings in combination: each works through every way to predict, or is refused."""

import pickle
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._cli import main

pytestmark = pytest.mark.slow
N_ROWS, N_FITTED, N_VALIDATING = 1500, 400, 300
OPTIONS = "offset", "poisson", "weights", "groups", "validation", "targets", "monotone", "update"
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N_ROWS, 3)), columns=list("abc"))
OFFSET, WEIGHTS = 2 + 0.5 * RNG.normal(size=N_ROWS), RNG.uniform(0.5, 2, N_ROWS)
FITTED, VALIDATING = slice(N_FITTED), slice(N_FITTED, N_FITTED + N_VALIDATING)
NEW = slice(N_FITTED + N_VALIDATING, None)


def labels(chosen, offset):
    rng, score = np.random.default_rng(1), 2 + 0.5 * X.a.to_numpy() + offset
    draws = [
        rng.poisson(np.exp(score)) if "poisson" in chosen else rng.normal(score, 0.3)
        for _ in range(2)
    ]
    return np.column_stack(draws) if "targets" in chosen else draws[0]


def fitted(chosen, y):
    model = jaxrtp.TessellationRegressor(
        ("limit",) if "update" in chosen else ("additive", "limit"),
        loss="poisson" if "poisson" in chosen else None,
        monotonic_cst={"a": 1} if "monotone" in chosen else None,
        random_state=0,
    )
    per_row = {"offset": ("offset", OFFSET), "weights": ("sample_weight", WEIGHTS)}
    per_row = dict(pair for name, pair in per_row.items() if name in chosen)
    arguments = {name: values[FITTED] for name, values in per_row.items()}
    if "groups" in chosen:
        arguments["groups"] = np.arange(N_FITTED) // 4
    if "validation" in chosen:
        arguments |= {f"{name}_val": values[VALIDATING] for name, values in per_row.items()}
        arguments |= {"X_val": X[VALIDATING], "y_val": y[VALIDATING]}
    model.fit(X[FITTED], y[FITTED], **arguments)
    assert hasattr(model, "validation_score_") == ("validation" in chosen)
    if "update" in chosen:  # which takes no offset, and so needs labels at an offset of 0
        model.partial_fit(X[VALIDATING], labels(chosen, 0)[VALIDATING])
    return model


def is_refused(chosen):
    return "update" in chosen and bool(chosen & {"monotone", "targets"})


def coverage(bounds, y):
    return np.mean((bounds[..., 0] <= y) & (y <= bounds[..., 1]))


@settings(max_examples=30)
@given(st.sets(st.sampled_from(OPTIONS)))
@example({"offset", "poisson", "validation"})
@example({"offset", "validation", "weights", "groups", "targets", "monotone"})
@example({"update", "poisson", "offset"})
@example({"update", "weights", "groups", "validation"})
def test_every_way_to_predict_agrees_and_covers(tmp_path_factory, chosen):
    offset = {"offset": OFFSET[NEW]} if "offset" in chosen else {}
    y, new = labels(chosen, OFFSET if offset else 0), X[NEW]
    if is_refused(chosen):
        with pytest.raises((ValueError, AttributeError), match=r"additive|partial_fit"):
            fitted(chosen, y)
        return

    model = fitted(chosen, y)
    assert 0.8 < coverage(model.predict_interval(new, **offset), y[NEW]) < 0.98
    (mean, std), bounds = model.predict(new, return_std=True), model.predict_interval(new)
    assert coverage(bounds, labels(chosen, 0)[NEW]) > 0.75  # at an offset far from any seen
    if "monotone" in chosen:
        assert (model.predict(new.assign(a=new.a + 0.5)) >= mean - 1e-4 * abs(mean)).all()

    folder = tmp_path_factory.mktemp("model")
    jaxrtp.save(folder / "model.rtp", model)
    for copy in jaxrtp.load(folder / "model.rtp"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(copy.predict_interval(new), bounds, 1e-5)
    of_function = model.as_function(return_std=True)(model.encode(new))
    np.testing.assert_allclose(of_function, (mean, std), 2e-3, 2e-3)

    new.to_csv(folder / "new.csv", index=False)
    main(
        [
            "predict",
            *(str(folder / name) for name in ("model.rtp", "new.csv")),
            "--output",
            str(folder / "out.csv"),
        ]
    )
    written = pd.read_csv(folder / "out.csv")
    for side, name in enumerate(["lower", "upper"]):
        np.testing.assert_allclose(
            written.filter(like=name).squeeze(), bounds[..., side], 2e-3, 2e-3
        )


def test_targets_share_the_time(monkeypatch):
    from jaxrtp._estimators import blend

    deadlines, blend_parts = [], blend.blend_parts

    def recording(seed, data, folds, names, settings, *rest):
        deadlines.append(settings.deadline)
        return blend_parts(seed, data, folds, names, settings, *rest)

    monkeypatch.setattr(blend, "blend_parts", recording)
    model, start = jaxrtp.TessellationRegressor(("additive",), max_time=3000), time.monotonic()
    model.fit(X[FITTED], np.tile(X[FITTED], 2))
    np.testing.assert_allclose(np.array(deadlines) - start, 6 * [500], atol=100)
