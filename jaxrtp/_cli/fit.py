"""`jaxrtp fit`."""

import math
from argparse import Namespace

from jaxrtp._cli import say
from jaxrtp._cli.inputs import build_estimator, check_output, read_training
from jaxrtp._files.models import save
from jaxrtp._files.streams import naming


def run(options: Namespace) -> None:
    """Fit a model to a file, save it, and report its held-out score."""
    check_output(options.output, options.file, options.labels)
    training = read_training(options)
    X, regression = training.X, training.regression
    model = build_estimator(options, regression)
    with naming(options.file):
        training.fit(model).roles_ = training.roles
        for note in model.encoding_.describe(X):
            say(note)
        if model.encoding_.unused.all():
            raise ValueError("no column is left to use as a feature.")
    save(options.output, model)
    if options.kind == "forest":
        what = f"{options.trees} trees"
    else:
        what = ", ".join(f"{name} {weight:.0%}" for name, weight in model.weights_.items())
    say(f"Saved {options.output}: {what}, on {len(X):,} rows and {X.shape[1]:,} features.")
    if not math.isnan(getattr(model, "oob_score_", math.nan)):
        metric = "concordance" if options.event else "R2"
        score = (
            f"{metric} {model.oob_score_:.3f}" if regression else f"{model.oob_score_:.1%} correct"
        )
        by = "each tree" if options.kind == "forest" else "it"
        say(f"On the {model.n_oob_rows_:,} rows that {by} left out: {score}.")
