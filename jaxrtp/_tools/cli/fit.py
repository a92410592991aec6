"""`jaxrtp fit`."""

from argparse import Namespace

import numpy as np

import jaxrtp
from jaxrtp._tools.cli import say
from jaxrtp._tools.cli.inputs import build_estimator, check_output, read_training


def run(options: Namespace) -> None:
    check_output(options.output, options.file, options.labels)
    X, y, regression, columns = read_training(options)
    model = build_estimator(options, regression).fit(X, y)
    model.columns_, model.feature_names_in_ = columns, np.array(columns.names, object)
    jaxrtp.save(options.output, model)
    say(
        f"Saved {options.output}: {options.trees} trees by {type(model.sampler_).__name__}, "
        f"on {len(X):,} rows and {X.shape[1]:,} features."
    )
