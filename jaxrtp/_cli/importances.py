"""`jaxrtp importances`."""

from argparse import Namespace

import pandas as pd

from jaxrtp._cli import say
from jaxrtp._cli.inputs import build_estimator, read_training
from jaxrtp._files.streams import naming


def run(options: Namespace) -> None:
    """Fit a model with several seeds, and print its most important columns."""
    X, y, regression, _ = read_training(options)
    model, seeds = (
        build_estimator(options, regression),
        range(options.seed, options.seed + options.seeds),
    )
    with naming(options.file):
        fits = [
            model.set_params(random_state=s % 2**32).fit(X, y).feature_importances_ for s in seeds
        ]
    shares = pd.DataFrame(fits, columns=X.columns)
    ranks = shares.rank(axis=1, ascending=False, method="max").astype(int)
    table = pd.DataFrame(
        {
            "importance": shares.mean(),
            "sd": shares.std(),
            "best rank": ranks.min(),
            "worst rank": ranks.max(),
            f"in top {options.top}": (ranks <= options.top).mean().map("{:.0%}".format),
        }
    )
    say(
        f"Over {options.seeds} seeds, on the same rows. Other rows could rank the columns "
        "otherwise."
    )
    print(table.nlargest(options.top, "importance").to_string(float_format="{:.4f}".format))
