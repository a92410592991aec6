"""`jaxrtp tess19`: the options and files of the authors' program."""

import math
import secrets
from argparse import Namespace

import numpy as np
import pandas as pd

from jaxrtp._cli.inputs import check_output
from jaxrtp._files.streams import decoded, naming, read_bytes, replacing
from jaxrtp._files.tables import Options, Roles, load_grid
from jaxrtp._models.forest.fitting import fit
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.inspection.leaves import apply
from jaxrtp._models.forest.smc.sampler import Tess19
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.measures.mondrian import Mondrian
from jaxrtp._process.measures.uniform import Uniform
from jaxrtp._tables.cells import as_column, fold, refuse_cell


def run(options: Namespace) -> None:
    """Fit the authors' forest to their input file, and write their output file."""
    check_output(options.ofile, options.ifile, options.weights)
    with naming(options.ifile):
        X, levels = _read_input(options.ifile)
    weights = None
    if options.weights:
        with naming(options.weights):
            weights = _read_weights(options.weights, X.shape[1])

    is_labelled = ~np.isnan(levels)
    classes, y = np.unique(np.where(is_labelled, levels, np.nanmin(levels)), return_inverse=True)
    span = np.ptp(X, axis=0)
    X = (X - X.min(0)) / np.where(span > 0, span, 1)
    seed = secrets.randbits(31) if options.seed == -1 else options.seed % 2**31
    forest = fit(
        np.array([0, seed], np.uint32),
        X,
        y,
        labelled=is_labelled,
        likelihood=Categorical(len(classes), options.alpha * np.bincount(y[is_labelled])),
        measure=(Mondrian if options.Mondrian else Uniform)(weights),
        sampler=Tess19(options.particles, "ball", keep="heaviest"),
        n_trees=options.ntrees,
        budget=options.tau,
        max_cuts=None if options.cuts == math.inf else int(options.cuts),
    )
    predicted = classes[_vote(forest, X)]
    lines = [
        "NaN" if is_training else f"{level:.0f}"
        for is_training, level in zip(is_labelled, predicted, strict=True)
    ]
    with replacing(options.ofile) as stream:
        stream.write("\n".join(["Level", *lines, ""]).encode())


def _vote(forest: Forest, X: np.ndarray) -> np.ndarray:
    """Return the trees' majority. Each votes by its leaf's raw counts, and ties go to the first."""
    counts = np.asarray(forest.node_stats)
    votes = counts.argmax(2)[np.arange(forest.n_trees), np.asarray(apply(forest, X))]
    return (votes[..., None] == np.arange(counts.shape[2])).sum(1).argmax(1)


def _read_input(path: str) -> tuple[np.ndarray, np.ndarray]:
    frame, decimal, *_ = load_grid(read_bytes(path), Roles("Levels"), Options(), [])
    frame = frame.loc[:, frame.columns != ""]  # R's row names
    if frame.shape[1] < 2 or fold(frame.columns[-1]) not in ("levels", "level"):
        raise ValueError(
            f"the last column must be Levels, after the features, not {frame.columns[-1]!r}."
        )
    *features, levels = (as_column(column, decimal, True) for _, column in frame.items())
    for column in features:
        if not np.isfinite(column).all():
            raise refuse_cell(column, ~np.isfinite(column), "but a feature must be a finite number")
    if (bad := levels.notna() & ~((levels >= 1) & (levels % 1 == 0))).any():
        raise refuse_cell(levels, bad, "but a level must be 1, 2, ... or NaN")
    if levels.isna().all():
        raise ValueError("every level is NaN, so there is no row to train on.")
    return pd.concat(features, axis=1).to_numpy(float), levels.to_numpy(float)


def _read_weights(path: str, n_features: int) -> np.ndarray:
    weights = []
    for number, line in enumerate(decoded(read_bytes(path), None, []).splitlines(), 1):
        for word in line.split():
            weights.append(pd.to_numeric(word, errors="coerce"))
            if not 0 <= weights[-1] < math.inf:
                raise ValueError(
                    f"line {number} holds {word!r}, but a weight is a number from 0 up."
                )
    if len(weights) != n_features:
        raise ValueError(f"there are {len(weights)} weights for {n_features} features.")
    return np.array(weights, float)
