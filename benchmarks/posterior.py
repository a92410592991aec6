"""BART beside bartz with its defaults: accuracy, time, mixing, bands and size."""

import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import common
import jax
import numpy as np
import pandas as pd
from common import KEY, in_new_process, peak_gb, seconds, show
from scipy import special, stats

import jaxrtp
from jaxrtp._models.bart.convergence import split_diagnostics
from jaxrtp._models.bart.noise import SCALE_PROBABILITIES, SCALES

BRIEF = {"n_chains": 2, "n_sweeps": 150}
N_TESTED, N_MONITORED = 2000, 64


def _tables(options: Namespace) -> Iterator[tuple[str, bool, tuple[np.ndarray, ...]]]:
    """Yield the tables of numbers and of two classes, split and encoded alike for both models."""
    if options.data is None:
        raise FileNotFoundError("it needs --data.")
    for path in [
        *sorted(options.data.glob("mixed/*.csv.gz")),
        *options.data.glob("*/concrete.csv.gz"),
    ]:
        X, name = pd.read_csv(path), path.name.split(".")[0]
        y = X.pop("label").to_numpy()
        is_binary = name.startswith("c_")
        if (is_binary and len(np.unique(y)) > 2) or (options.tables and name not in options.tables):
            continue
        y = np.unique(y, return_inverse=True)[1] if is_binary else y.astype(float) / y.std()
        order = np.random.default_rng(options.seed).permutation(len(y))
        train, test = np.split(order, [min(options.rows, len(y) * 3 // 4)])
        encoder = jaxrtp.RandomTessellationForestRegressor(2).fit(X.iloc[train], y[train])
        # Only indicators are kept of the categories, since their effects would leak the labels.
        encoded = encoder.encoding_.transform(X)
        is_kept = [not name.startswith("effect") for name in encoder.get_feature_names_out()]
        features, test = np.float32(encoded[:, is_kept]), test[:N_TESTED]
        yield name, is_binary, (features[train], y[train], features[test], y[test])


def _bartz(is_binary: bool, X: Any, y: Any, new_X: Any) -> Any:
    from bartz.BART import gbart

    kind = "pbart" if is_binary else "wbart"
    labels = np.float32(y)
    fit = gbart(X, labels, x_test=new_X, type=kind, printevery=None)
    return fit, np.asarray(fit.prob_test_mean if is_binary else fit.yhat_test_mean)


def _ours(is_binary: bool, X: Any, y: Any, new_X: Any, **settings: int) -> Any:
    likelihood = jaxrtp.Categorical(2) if is_binary else jaxrtp.Gaussian()
    model = jaxrtp.fit_bart(KEY, X, y, likelihood=likelihood, **settings)
    mean = jaxrtp.predict_proba(model, new_X)[:, 1] if is_binary else jaxrtp.predict(model, new_X)
    return model, np.asarray(mean)


def _mixture_log_loss(y: np.ndarray, means: Any, stds: Any, shares: Any) -> float:
    return -special.logsumexp(stats.norm.logpdf(y, means, stds), 0, b=shares).mean()


def _scores(fit: Any, mean: np.ndarray, is_binary: bool, X: Any, y: Any) -> dict[str, float]:
    """Score the whole predictive distribution, and the mixing of the predictions."""
    is_ours = isinstance(fit, jaxrtp.Bart)
    if is_ours:
        draws = fit.trace(X)["prediction"]
        draws = draws[..., 1] if is_binary else draws
    else:
        draws = np.asarray(fit.prob_test if is_binary else fit.yhat_test)[None]
    r_hat, ess = map(np.median, split_diagnostics(draws[..., :N_MONITORED]))
    scores = {"RMSE": np.sqrt(np.mean((mean - y) ** 2)), "R-hat": r_hat, "ESS": ess}
    draws = draws.reshape(-1, len(y))
    if is_binary:
        return scores | {"log loss": -np.log(np.where(y, mean, 1 - mean) + 1e-9).mean()}
    if not is_ours:
        stds = np.asarray(fit.sigma)[-len(draws) :, None]
        return scores | {"log loss": _mixture_log_loss(y, draws, stds, 1 / len(draws))}

    noise, unit = jax.tree.map(np.ravel, jax.device_get(fit.draws.noise)), float(fit.label_std)
    shares = SCALE_PROBABILITIES[noise.tail] / len(draws)
    shifts = (
        unit * noise.skew[:, None] * (SCALES - (SCALE_PROBABILITIES @ SCALES)[noise.tail, None])
    )
    stds = unit * SCALES / np.sqrt(noise.precision[:, None])
    means = draws.repeat(len(SCALES), 0) + shifts.reshape(-1, 1)
    low, high = np.asarray(jaxrtp.predict_quantiles(fit, X, [0.05, 0.95])).T
    log_loss = _mixture_log_loss(y, means, stds.reshape(-1, 1), shares.reshape(-1, 1))
    return scores | {"log loss": log_loss, "coverage": np.mean((low <= y) & (y <= high))}


def accuracy(options: Namespace) -> None:
    """Each table's scores and warm seconds, for the default, for a brief run and for bartz."""
    models = {"bart": _ours, "brief": lambda *data: _ours(*data, **BRIEF), "bartz": _bartz}
    rows = {}
    for table, is_binary, (X, y, new_X, new_y) in _tables(options):
        for name, model in models.items():
            if name != "brief":
                model(is_binary, X, y, new_X)  # it compiles
            began = time.perf_counter()
            fit, mean = model(is_binary, X, y, new_X)
            scores = {"seconds": time.perf_counter() - began}
            kind = "classes" if is_binary else "numbers"
            rows[kind, table, name] = scores | _scores(fit, mean, is_binary, new_X, new_y)
    show(rows, 3)
    results = pd.DataFrame(rows).T.assign(**{"ESS/s": lambda table: table.ESS / table.seconds})
    peer = results.xs("bartz", level=2)
    for name in models:
        own = results.xs(name, level=2)
        ratios = np.exp(np.log((own / peer)[["RMSE", "seconds"]]).groupby(level=0).mean())
        gap = (own - peer)["log loss"].groupby(level=0).mean()
        mixing = own[["R-hat", "ESS/s"]].groupby(level=0).median()
        print(f"\n{name}, against bartz:\n{pd.concat([ratios, gap, mixing], axis=1).round(3)}")


def _friedman(n_rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = np.float32(rng.random((n_rows, 10)))
    f = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    return X, f, rng.normal(size=n_rows)


def bands(_: Namespace) -> None:
    """The share of a known function, and of a known probability, within its 90% band."""
    rows = {}
    for n_rows in (200, 1000, 5000):
        X, f, noise = _friedman(n_rows + 1000)
        score = (f - 14) / 4
        cases = {"function": (f + noise, f), "probability": (score > noise, special.ndtr(score))}
        for name, (y, truth) in cases.items():
            model, _ = _ours(name == "probability", X[1000:], y[1000:], X[:1])
            draws = np.asarray(jaxrtp.sample_predictions(KEY, model, X[:1000], 200))
            low, high = np.quantile(draws.reshape(200, 1000, -1)[..., -1], [0.05, 0.95], 0)
            is_held = (low <= truth[:1000]) & (truth[:1000] <= high)
            rows.setdefault(n_rows, {})[name] = is_held.mean()
    show(rows)


def _first_call(name: str, n_rows: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    jaxrtp.disable_cache()
    X, f, noise = _friedman(n_rows)
    model = _bartz if name == "bartz" else _ours
    elapsed = seconds(lambda: model(False, X, f + noise, X[:100])[1])
    return {"seconds": elapsed, "peak GB": peak_gb()}


def size(options: Namespace) -> None:
    """The first call, in a new process with no cache."""
    cases = [("bartz", 1000), *(("bart", n_rows) for n_rows in (1000, *options.sizes))]
    show({case: in_new_process(_first_call, *case) for case in cases})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.main(
        __doc__,
        accuracy,
        bands,
        size,
        rows={"type": int, "default": 1000, "help": "the most to train on"},
        seed={"type": int, "default": 0},
        sizes={"nargs": "*", "type": int, "default": [10_000, 100_000]},
        tables={"nargs": "+"},
    )
