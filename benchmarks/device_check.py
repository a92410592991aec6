"""Check and time jaxrtp on whatever device JAX finds, in at most 8 minutes.

It runs from a checkout that is not installed, or alone beside an installed jaxrtp, and needs no
network. Each check runs in a new process, so that its first call compiles and a crash loses nothing
else. Every finding is printed and added to the report at once. The exit status is 1 if a check
fails or runs out of time, or if JAX finds no accelerator and --cpu is not given.
"""

import argparse
import functools
import hashlib
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

if ((checkout := Path(__file__).resolve().parents[1]) / "jaxrtp/__init__.py").exists():
    sys.path.insert(0, str(checkout))

SECONDS = 470
"""For all the checks together."""

MAX_Z = 4.5
"""In standard errors. A correct sampler exceeds it about once in 10,000 checks."""

KEY = np.uint32([0, 0])
LINE, CLASSES = np.array([0.0, 0.4, 1.5, 1.9, 3.0, 3.3]), np.array([0, 1, 1, 0, 0, 1])
ALPHA = np.array([0.6, 0.9])


class Report:
    """Findings, which go to the screen and to a file as they come."""

    def __init__(self, path: Path) -> None:
        self.path, self.has_failed = path, False

    def note(self, text: str, verdict: str = "") -> None:
        print(line := f"{verdict:6} {text}", flush=True)
        with self.path.open("a") as file:
            file.write(line + "\n")

    def check(self, is_sound: Any, text: str) -> None:
        self.has_failed |= not is_sound
        self.note(text, "ok" if is_sound else "FAILED")

    def timed(self, name: str, work: Callable[[], Any]) -> Any:
        """Time a first call and a warm one, and check that they give the same bits."""
        results, seconds = [], []
        for _ in range(2):
            began = time.perf_counter()
            results.append(work())
            seconds.append(time.perf_counter() - began)
        self.note(f"{name}: first call {seconds[0]:.1f} s, warm {seconds[1]:.3f} s")
        self.check(np.array_equal(*results, equal_nan=True), f"{name}: a second call repeats it")
        return results[1]


def marginal(labels: np.ndarray) -> float:
    """Return the Dirichlet-multinomial probability of a cell's labels."""

    def log_beta(values: np.ndarray) -> float:
        return sum(map(math.lgamma, values)) - math.lgamma(values.sum())

    return math.exp(log_beta(ALPHA + np.bincount(labels, minlength=2)) - log_beta(ALPHA))


def evidence(start: int, stop: int) -> float:
    """Return the evidence of some points on the line. A cut falls in a gap by its length."""
    if len(set(CLASSES[start:stop])) == 1:
        return marginal(CLASSES[start:stop])
    gaps = {cut: LINE[cut] - LINE[cut - 1] for cut in range(start + 1, stop)}
    total = sum(gap * evidence(start, cut) * evidence(cut, stop) for cut, gap in gaps.items())
    return total / sum(gaps.values())


def z_score(estimates: Any, exact: Any) -> float:
    """Return the most standard errors between the mean of independent estimates and its value."""
    estimates = np.asarray(estimates, float)
    error = estimates.std(0, ddof=1) / math.sqrt(len(estimates))
    return float(np.max(abs(estimates.mean(0) - exact) / error))


def machine(report: Report, options: argparse.Namespace) -> None:
    import jax

    import jaxrtp

    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}, {os.cpu_count()} host cores"
    versions = f"jaxrtp {jaxrtp.__version__}, jax {jax.__version__}"
    report.note(f"{devices}; {versions}, Python {platform.python_version()}")
    if not options.cpu:
        advice = "To check a CPU, give --cpu."
        is_accelerator = jax.default_backend() != "cpu"
        report.check(
            is_accelerator,
            "JAX uses the card" if is_accelerator else f"JAX fell back to the CPU. {advice}",
        )


def laws(report: Report, options: argparse.Namespace) -> None:
    import jaxrtp

    # In the plane, uniform cuts cross a segment of length 1 at the rate 1 / π.
    points = np.array([[0, 0], [0.6, 0.8], [2, -1], [-1, 1]])
    prior = jaxrtp.sample_prior(KEY, points, budget=0.8 * math.pi, n_trees=4000)
    leaves = np.asarray(jaxrtp.apply(prior, points))
    z = z_score(leaves[0] == leaves[1], math.exp(-0.8))
    report.check(z < MAX_Z, f"the prior keeps two rows together by its exact law: z = {z:.1f}")

    def forests(**settings: Any) -> list[Any]:
        settings |= {"likelihood": jaxrtp.Categorical(2, ALPHA), "n_trees": 100}
        return [
            jaxrtp.fit(np.uint32([1, k]), LINE[:, None], CLASSES, **settings) for k in range(40)
        ]

    estimates = [np.exp(np.asarray(f.log_evidence)).mean() for f in forests(sampler=jaxrtp.SMC(10))]
    z = z_score(estimates, evidence(0, len(LINE)))
    report.check(z < MAX_Z, f"SMC's evidence is unbiased: z = {z:.1f}")

    law = np.diff(LINE) * [marginal(CLASSES[:i]) * marginal(CLASSES[i:]) for i in range(1, 6)]
    stumps = forests(sampler=jaxrtp.Layerwise(n_offsets=16), max_cuts=1)
    cuts = [np.diff(np.asarray(jaxrtp.apply(f, LINE[:, None])), axis=0) != 0 for f in stumps]
    z = z_score(np.mean(cuts, 2), law / law.sum())
    report.check(z < MAX_Z, f"Layerwise cuts by the one-step posterior: z = {z:.1f}")

    X, y = friedman(500)
    fixed = {"map": np.ones(10), "scale": 2.0, "noise": 0.1}
    limit = jaxrtp.fit_limit(KEY, X[:400], y[:400], likelihood=jaxrtp.Gaussian(), **fixed)
    kernel, mean = np.exp(-np.linalg.norm(X[:, None] - X[:400], axis=2) / 2), y[:400].mean()
    exact = mean + kernel[400:] @ np.linalg.solve(kernel[:400] + 0.1 * np.eye(400), y[:400] - mean)
    error = abs(np.asarray(jaxrtp.predict(limit, X[400:])) - exact).max() / y.std()
    report.check(error < 1e-3, f"the limit is the exact Gaussian process: error {error:.0e} sd")


def friedman(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Friedman's first problem, on which a perfect model has an R² of 0.96."""
    rng = np.random.default_rng(0)
    X = rng.random((n_rows, 10))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    return X, y + rng.normal(size=n_rows)


def model(name: str, report: Report, options: argparse.Namespace) -> None:
    import jax

    import jaxrtp

    n_rows = 300 if options.small else 3000
    (X, y), fitted = friedman(n_rows + 1000), []
    fit = getattr(jaxrtp, "fit" if name == "forest" else f"fit_{name}")
    settings = jaxrtp.table_options(n_rows, 10) if name == "forest" else {}

    def fit_and_predict() -> np.ndarray:
        fitted.append(fit(KEY, X[:n_rows], y[:n_rows], likelihood=jaxrtp.Gaussian(), **settings))
        return np.asarray(jaxrtp.predict(fitted[-1], X[n_rows:]))

    def r2(predictions: np.ndarray) -> float:
        return 1 - np.mean((predictions - y[n_rows:]) ** 2) / y.var()

    predictions = report.timed(f"{name} on {n_rows:,} rows", fit_and_predict)
    report.check(r2(predictions) > 0.7, f"{name}: R² is {r2(predictions):.3f}")
    os.environ["JAXRTP_LAYOUT"] = "cpu"
    with jax.default_device(jax.devices("cpu")[0]):
        # Rounding may take a row across a cut, so the comparison is of the mean change.
        on_cpu = np.asarray(jaxrtp.predict(jax.device_get(fitted[0]), X[n_rows:]))
        change = abs(on_cpu - predictions).mean() / y.std()
        report.check(change < 1e-3, f"{name}: the CPU predicts alike, within {change:.0e} sd")
        if name != "blend":  # its parts have been compared
            score = r2(fit_and_predict())
            is_alike = abs(score - r2(predictions)) < 0.03
            report.check(is_alike, f"{name}: a fit on the CPU has an R² of {score:.3f}")


def tables(report: Report, options: argparse.Namespace) -> None:
    """Fit the default blend and the paper's forest to real tables, from the raw frame."""
    import pandas as pd
    from sklearn import datasets, dummy

    import jaxrtp

    frames = {"breast cancer": datasets.load_breast_cancer(return_X_y=True, as_frame=True)}
    if not options.small:
        frames["diabetes"] = datasets.load_diabetes(return_X_y=True, as_frame=True)
    for path in options.tables:
        frame = pd.read_csv(path)[:6000]
        frames[path.name] = frame.drop(columns="label"), frame["label"]
    for name, (X, y) in frames.items():
        kind = "Regressor" if y.nunique() > 20 else "Classifier"
        guess = getattr(dummy, f"Dummy{kind}")().fit(X[::2], y[::2]).score(X[1::2], y[1::2])
        forest = getattr(jaxrtp, f"RandomTessellationForest{kind}")
        models = {
            "blend": getattr(jaxrtp, f"Tessellation{kind}")(random_state=0),
            "MRTF": forest(25, preset="MRTF", max_cuts=100, random_state=0),
        }
        for title, estimator in models.items():
            work = functools.partial(held_out_score, estimator, X, y)
            score = report.timed(f"{title} on {name}", work)
            report.check(
                score > guess, f"{title} on {name}: {score:.3f}, and {guess:.3f} by a constant"
            )


def held_out_score(estimator: Any, X: Any, y: Any) -> float:
    return estimator.fit(X[::2], y[::2]).score(X[1::2], y[1::2])


def fit_once() -> None:
    """Fit a blend, and print the number of programs compiled and a digest of the model."""
    import jax

    import jaxrtp

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    X, y = friedman(200)
    blend = jaxrtp.TessellationRegressor(random_state=0).fit(X, y).blend_
    digest = hashlib.sha256(b"".join(np.asarray(a).tobytes() for a in jax.tree.leaves(blend)))
    print(sum(name.endswith("backend_compile_duration") for name in events), digest.hexdigest())


def cache(report: Report, options: argparse.Namespace) -> None:
    """Fit in two processes, of which the second must find its programs on disk."""
    command = [sys.executable, __file__, "--fit-once"]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXRTP_CACHE": folder, "JAXRTP_NO_CACHE": "0"}
        first, second = (
            subprocess.check_output(command, env=environment).split() for _ in range(2)
        )
    counts = f"{int(first[0])} programs compile in one process, and {int(second[0])} in the next"
    report.check(int(first[0]) > int(second[0]) == 0, f"cache: {counts}")
    report.check(first[1] == second[1], "cache: one seed gives one model in both")


def splits(report: Report, options: argparse.Namespace) -> None:
    import jaxrtp

    X, masks = np.random.default_rng(0).normal(size=(85, 84)), jaxrtp.random_splits(85, 200)
    X[:, 0] += 3 * (y := np.arange(85) % 2)
    settings = {
        "likelihood": jaxrtp.Categorical(2),
        "measure": jaxrtp.Uniform(1 / np.arange(1, 85)),
    }
    masks = masks[:2] if options.small else masks
    accuracy = report.timed(
        f"{len(masks)} wuRTF splits of 85 x 84",
        lambda: np.asarray(jaxrtp.evaluate_splits(KEY, X, y, masks, **settings).accuracy),
    )
    report.check(accuracy.mean() > 0.75, f"splits: the mean accuracy is {accuracy.mean():.3f}")


def million(report: Report, options: argparse.Namespace) -> None:
    import jax

    import jaxrtp
    from jaxrtp._data.dataset import prepare
    from jaxrtp._models.forest.growing.plans import BYTES_PER_VALUE
    from jaxrtp._models.forest.growing.problem import ForestInputs, check_process
    from jaxrtp._models.forest.growing.runner import GrowthConfig

    rows = np.random.default_rng(0).standard_normal(
        (4000 if options.small else 1_002_000, 20), np.float32
    )
    labels = rows[:, 0] + rows[:, 1] * rows[:, 2] > 0
    X, y, two = rows[2000:], labels[2000:], jaxrtp.Categorical(2)
    measure, sampler = jaxrtp.Sparse(2), jaxrtp.Layerwise()

    def fit_and_predict() -> np.ndarray:
        forest = jaxrtp.fit(KEY, X, y, likelihood=two, measure=measure, sampler=sampler, n_trees=10)
        return np.asarray(jaxrtp.predict(forest, rows[:2000]))

    name = f"10 trees on {len(X):,} rows"
    accuracy = np.mean(report.timed(name, fit_and_predict) == labels[:2000])
    report.check(accuracy > 0.75, f"{name}: the accuracy is {accuracy:.3f}")

    inputs = ForestInputs(prepare(X, y, likelihood=two), check_process(measure, np.inf, None, 20))
    config = GrowthConfig.of(sampler, inputs, None, jax.devices())
    planned = config.plan.memory * config.layout.batch * config.layout.threads
    planned += BYTES_PER_VALUE * X.size
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        sizes = f"{peak / 1e9:.2f} GB at the peak, and {planned / 1e9:.2f} GB planned"
        report.check(peak <= planned, f"{name}: {sizes}")
    else:
        report.note(f"{name}: {planned / 1e9:.2f} GB planned. This device reports no peak.")


CHECKS = {
    "machine": machine,
    "laws": laws,
    **{name: functools.partial(model, name) for name in ("forest", "additive", "limit")},
    "tables": tables,
    "cache": cache,
    "splits": splits,
    "million": million,
    "blend": functools.partial(model, "blend"),
}


def run_all(report: Report, options: argparse.Namespace) -> None:
    """Run each check in a process of its own, until the time is up."""
    deadline = time.monotonic() + SECONDS
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment |= {} if options.small else {"JAXRTP_NO_CACHE": "1"}
    report.path.write_text("")
    for name in CHECKS:
        command = [sys.executable, __file__, "--only", name, "--report", str(report.path)]
        command += ["--small"] * options.small + ["--cpu"] * options.cpu
        command += ["--tables", *map(str, options.tables)]
        try:
            seconds = max(0, deadline - time.monotonic())
            done = subprocess.run(command, env=environment, stderr=subprocess.PIPE, timeout=seconds)
        except subprocess.TimeoutExpired:
            report.check(False, f"{name}: out of time. Run it alone, with --only {name}.")
            continue
        if done.returncode:
            errors = done.stderr.decode(errors="replace")[-2000:].rstrip()
            report.check(False, f"{name}: exit status {done.returncode}\n{errors}")
            if name == "machine":
                break
    verdict = "Some checks failed" if report.has_failed else "All checks passed"
    report.note(f"{verdict}, in {SECONDS - deadline + time.monotonic():.0f} s.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default="device_report.txt", help="where to write")
    parser.add_argument("--small", action="store_true", help="few rows, whose times mean little")
    parser.add_argument("--cpu", action="store_true", help="pass even with no accelerator")
    parser.add_argument(
        "--tables", type=Path, nargs="*", default=[], help="CSV files of yours, with a column label"
    )
    parser.add_argument("--fit-once", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--only", choices=CHECKS, help="one check, which adds to the report")
    options = parser.parse_args()
    report = Report(options.report)
    if options.fit_once:
        fit_once()
    elif options.only:
        CHECKS[options.only](report, options)
    else:
        run_all(report, options)
    return int(report.has_failed)


if __name__ == "__main__":
    sys.exit(main())
