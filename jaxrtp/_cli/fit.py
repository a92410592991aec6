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
    X, y, regression, roles, groups = read_training(options)
    model = build_estimator(options, regression)
    with naming(options.file):
        model.fit(X, y, groups=groups).roles_ = roles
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
        score = f"R2 {model.oob_score_:.3f}" if regression else f"{model.oob_score_:.1%} correct"
        by = "each tree" if options.kind == "forest" else "it"
        say(f"On the {model.n_oob_rows_:,} rows that {by} left out: {score}.")
