"""The limit, the additive model and the blend: standard splits, optimisation and intervals."""

import collections
import functools
import itertools
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import common
import jax
import mixed
import numpy as np
import pandas as pd
from common import KEY, show
from scipy import stats
from sklearn import datasets, gaussian_process

import jaxrtp

# RMSE and negative log density, from Table 1 of Matsubara, Wasserstein Gradient Boosting (2024).
PUBLISHED = pd.DataFrame(
    {
        "concrete": [5.06, 3.04, 4.15, 2.83],
        "energy": [0.46, 0.60, 0.42, 0.53],
        "kin8nm": [0.16, -0.49, 0.07, -1.24],
        "naval": [0.00, -5.34, 0.00, -5.87],
        "power": [3.79, 2.79, 3.19, 2.60],
        "wine_red": [0.63, 0.91, 0.61, 0.89],
        "yacht": [0.50, 0.20, 0.48, 0.16],
    },
    pd.MultiIndex.from_product([["NGBoost", "best published"], ["RMSE", "NLD"]]),
)


def _bartz(X: Any, y: Any, test_X: Any) -> tuple[Any, Any]:
    from bartz.BART import gbart

    X, y, test_X = (np.float32(a) for a in (X, y, test_X))
    fit = gbart(X, y, x_test=test_X, printevery=None)
    return np.asarray(fit.yhat_test_mean), np.sqrt(fit.yhat_test.var(0) + fit.sigma_mean**2)


def _ours(name: str, X: Any, y: Any, test_X: Any) -> tuple[Any, Any]:
    parts = {} if name == "blend" else {"parts": (name,)}
    return jaxrtp.TessellationRegressor(random_state=0, **parts).fit(X, y).predict(test_X, True)


def uci(options: Namespace) -> None:
    """RMSE and a Gaussian's negative log density (NLD) on the standard 90/10 splits."""
    if options.data is None:
        raise FileNotFoundError("the UCI splits need --data.")
    rows = []
    for table in options.tables or PUBLISHED:
        frame = pd.read_csv(next(options.data.glob(f"*/*{table}.csv.gz")))
        y, X = frame.pop("label").to_numpy(float), frame.to_numpy(float)
        lines = (options.data / "uci_test_rows" / f"{table}.txt").read_text().splitlines()
        for line in lines[: options.splits if len(y) < 2000 else max(1, options.splits // 5)]:
            test = np.isin(np.arange(len(y)), np.array(line.replace(",", " ").split(), int))
            for name in options.models:
                model = _bartz if name == "bartz" else functools.partial(_ours, name)
                mean, std = model(X[~test], y[~test], X[test])
                rows.append((table, name, "RMSE", np.sqrt(np.mean((mean - y[test]) ** 2))))
                rows.append((table, name, "NLD", -stats.norm.logpdf(y[test], mean, std).mean()))
    results = pd.DataFrame(rows, columns=["table", "model", "score", "value"])
    results = results.groupby(["model", "score", "table"]).value.mean().unstack()
    print(pd.concat([results, PUBLISHED]).to_string(float_format="{:.4g}".format))


def _branin(X: np.ndarray) -> np.ndarray:
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    bowl = (b - 5.1 * (a / 2 / np.pi) ** 2 + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10 - 0.397887


def _hartmann(X: np.ndarray) -> np.ndarray:
    widths = [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14]]
    widths += [[3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    centres = [[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991]]
    centres += [[2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]]
    bumps = np.exp(-(np.array(widths) * (X[:, None] - np.array(centres) / 1e4) ** 2).sum(2))
    return 3.32237 - bumps @ [1, 1.2, 3, 3.2]


def _camel(X: np.ndarray) -> np.ndarray:
    """The six-hump camel, whose walls are 150 times as high as its humps."""
    a, b = 6 * X[:, 0] - 3, 4 * X[:, 1] - 2
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2 + 1.031628


def _himmelblau(X: np.ndarray) -> np.ndarray:
    a, b = 10 * X.T - 5
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


def _rosenbrock(X: np.ndarray) -> np.ndarray:
    a, b = 4 * X.T - 2
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _styblinski(X: np.ndarray) -> np.ndarray:
    a = 10 * X - 5
    return (a**4 - 16 * a**2 + 5 * a).sum(1) / 2 + 39.166166 * X.shape[1]


def _by_limit(X: np.ndarray, y: np.ndarray, options: np.ndarray) -> tuple[Any, Any]:
    limit = jaxrtp.fit_limit(KEY, X, y, likelihood=jaxrtp.Gaussian())
    return jax.device_get((jaxrtp.predict(limit, options), jaxrtp.predict_std(limit, options)))


def _by_scikit_learn(X: np.ndarray, y: np.ndarray, options: np.ndarray) -> tuple[Any, Any]:
    kernel = 1.0 * gaussian_process.kernels.Matern(np.ones(X.shape[1]), (0.01, 100), nu=2.5)
    model = gaussian_process.GaussianProcessRegressor(kernel, alpha=1e-6, normalize_y=True)
    with warnings.catch_warnings(action="ignore"):  # of its optimiser
        return model.fit(X, y).predict(options, return_std=True)


def _regret(function: Callable[..., Any], size: int, model: Any, seed: int) -> float:
    """Take ten random points, then 40 by expected improvement.

    Each is the best of 2,000 random ones, half of them near the best so far.
    """
    rng = np.random.default_rng(seed)
    X = rng.random((10 if model else 50, size))
    while len(X) < 50:
        y = function(X)
        near = np.clip(X[y.argmin()] + 0.05 * rng.normal(size=(1000, size)), 0, 1)
        options = np.vstack([near, rng.random((1000, size))])
        mean, std = model(X, y, options)
        z = (y.min() - mean) / (std + 1e-12)
        X = np.vstack([X, options[np.argmax(std * (z * stats.norm.cdf(z) + stats.norm.pdf(z)))]])
    return function(X).min()


def optimisation(options: Namespace) -> None:
    """The median regret of Bayesian optimisation after 50 evaluations, over 10 seeds."""
    models = {"limit": _by_limit, "Matérn 5/2, fitted": _by_scikit_learn, "random": None}
    rows = {}
    problems: dict[str, Any] = {
        "Branin": (_branin, 2),
        "Hartmann-6": (_hartmann, 6),
        "Camel": (_camel, 2),
    }
    problems |= {"Himmelblau": (_himmelblau, 2), "Rosenbrock": (_rosenbrock, 2)}
    problems |= {"Styblinski-Tang": (_styblinski, 2)}
    for name, problem in problems.items():
        rows[name] = {
            n: np.median([_regret(*problem, m, s) for s in range(10)]) for n, m in models.items()
        }
    show(rows, 3)


def intervals(options: Namespace) -> None:
    """Percent of new labels in 90% intervals: of a noisy fifth of the rows, and on few rows."""
    rows: dict[str, dict[str, float]] = {}
    for name in options.models:
        parts, held = None if name == "blend" else (name,), collections.defaultdict(list)

        def inside(X: Any, y: Any, new_X: Any, new_y: Any, parts: Any = parts) -> np.ndarray:
            model = jaxrtp.TessellationRegressor(parts, random_state=0).fit(X, y)
            low, high = model.predict_interval(new_X).T
            return (low <= new_y) & (new_y <= high)

        for seed in range(6):
            X, y = datasets.make_friedman1(5000, noise=0, random_state=seed)
            is_noisy = X[:, 9] > 0.8
            y += np.where(is_noisy, 5, 1) * np.random.default_rng(seed).normal(size=5000)
            holds = inside(X[:1000], y[:1000], X[1000:], y[1000:])
            held["noisy fifth"].append(holds[is_noisy[1000:]].mean())
            held["the others"].append(holds[~is_noisy[1000:]].mean())
        for table in ("r_california", "r_kin8nm", "r_insurance", "r_protein", "r_wine_red"):
            X, y, new_X, new_y = mixed.split(Namespace(data=options.data, rows=800), table)
            for size, run in itertools.product((40, 100), range(8)):
                some = slice(run * size, (run + 1) * size)
                held[f"{size} rows"].append(inside(X[some], y[some], new_X, new_y).mean())
        rows[name] = {case: 100 * np.mean(shares) for case, shares in held.items()}
    show(rows, 1)


if __name__ == "__main__":
    common.main(
        __doc__,
        uci,
        optimisation,
        intervals,
        models={"nargs": "+", "default": ["limit", "blend"], "help": "or additive, forest, bartz"},
        splits={"type": int, "default": 20, "help": "a fifth as many above 2,000 rows"},
        tables={"nargs": "+"},
    )
