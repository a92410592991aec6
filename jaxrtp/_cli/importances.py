"""`jaxrtp importances`: stability selection (Meinshausen and Bühlmann 2010).

Each fit sees a random half of the rows, so a column that stays at the top does not owe its place to
a few of them.
"""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxrtp._cli import say
from jaxrtp._cli.inputs import Training, build_estimator, check_output, read_training
from jaxrtp._cli.pictures import Picture, draw_ranks
from jaxrtp._cli.predict import as_plain_text
from jaxrtp._data.split_masks import random_splits
from jaxrtp._files.streams import naming, replacing
from jaxrtp._runtime.text import printable
from jaxrtp._tables.rewriting import with_dates_read

_N_FITS, _N_FITS_FOR_MANY_ROWS, _MANY_ROWS = 20, 6, 2000
"""Halves of many rows differ little, and take longer to fit."""

_INCHES_PER_BAR = 0.25


def run(options: Namespace) -> None:
    """Fit a model to halves of the rows, and report the columns that matter."""
    picture = Picture.checked(options, "plot")
    if options.output:
        check_output(options.output, options.file, options.labels)
    training = read_training(options)
    with naming(options.file):
        shares = _shares_by_fit(options, training)
    ranks = shares.rank(axis=1, ascending=False, method="max").astype(int)
    in_top = f"in top {options.top}"
    table = pd.DataFrame(
        {
            "importance": shares.mean(),
            "sd": shares.std(),
            "best rank": ranks.min(),
            "worst rank": ranks.max(),
            in_top: (ranks <= options.top).mean(),
            "direction": _directions(training),
        }
    ).sort_values("importance", ascending=False, kind="stable")
    units = "groups" if options.groups else "rows"
    say(
        f"Over {len(shares)} fits, each to a random half of the {units}. "
        "Even on pure noise some columns lead: `jaxrtp evaluate` says whether the model predicts."
    )
    top = table[: options.top]
    shown = top.rename(printable).assign(direction=[printable(text) for text in top.direction])
    print(shown.to_string(float_format="{:.4f}".format, formatters={in_top: "{:.0%}".format}))
    if options.output:
        text = (
            table.rename(as_plain_text)
            .assign(direction=[as_plain_text(text) for text in table.direction])
            .to_csv(index_label="column", lineterminator="\n", float_format="%.6g")
        )
        with replacing(options.output) as stream:
            stream.write(text.encode())
        say(f"Saved {options.output}.")
    if picture:
        picture.write(lambda _, ax: draw_ranks(ax, top), (7, 1.5 + _INCHES_PER_BAR * len(top)))


def _shares_by_fit(options: Namespace, training: Training) -> pd.DataFrame:
    """Return a row of importances for each fit. Halves come in pairs that share no row."""
    training = training._replace(X=with_dates_read(training.X, options.date_order))
    X, y, regression, _, groups, _ = training
    model = build_estimator(options, regression)
    n_fits = options.fits or (_N_FITS if len(y) <= _MANY_ROWS else _N_FITS_FOR_MANY_ROWS)
    strata = None if regression else y
    halves = random_splits(
        len(y), n_fits, train_share=0.5, stratify=strata, groups=groups, seed=options.seed
    )
    halves[1::2] = ~halves[: n_fits - 1 : 2]
    shares: list[np.ndarray] = []
    for rows in tqdm(halves, "Fitting", leave=False, disable=options.no_progress or None):
        model.set_params(random_state=(options.seed + len(shares)) % 2**32, progress=False)
        with warnings.catch_warnings(action="ignore" if shares else None):  # once is enough
            training.fit(model, rows)
        shares.append(model.feature_importances_)
    return pd.DataFrame(shares, columns=X.columns)


def _directions(training: Training) -> pd.Series:
    """Say which way each column of numbers goes with the label, on its own and by its ranks."""
    ranks = training.X.select_dtypes(["number", "bool"]).rank()
    ranks = ranks.loc[:, ranks.std() > 0]
    if training.regression:
        label = pd.Series(training.y).rank().to_numpy()
        rises = (label - label.mean()) @ (ranks - ranks.mean()).fillna(0) > 0
        directions = rises.map({True: "rises with the label", False: "falls with the label"})
    else:
        directions = "highest in " + ranks.groupby(training.y).mean().idxmax().astype(str)
    return directions.reindex(training.X.columns, fill_value="")
