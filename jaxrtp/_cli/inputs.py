"""What the commands share: from options to data and to an estimator."""

import os
import re
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from jaxrtp._cli import say
from jaxrtp._estimators.classifiers import RandomTessellationForestClassifier
from jaxrtp._estimators.comparison import estimator_named
from jaxrtp._estimators.regressors import RandomTessellationForestRegressor
from jaxrtp._files.downloads import ACCESSION, PAPER_SETS, download, fetch_paper_set
from jaxrtp._files.geo import is_series_matrix, series_from
from jaxrtp._files.intensities import logarithms
from jaxrtp._files.streams import check_destination, naming, read_bytes
from jaxrtp._files.tables import Options, Roles, Table, table_from
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._tables.cells import listing, one_spelling

MAX_NUMBERED_CLASSES = 20
"""Whole numbers are taken as classes if there are at most so many."""


_EVENT_WORDS = "1", "1.0", "true", "yes", "event", "dead", "died", "death", "deceased"
_CENSORED_WORDS = "0", "0.0", "false", "no", "censored", "alive", "living"

_LABEL_NAME = re.compile(
    r"(?<![a-z])(labels?|class|target|outcome|response|diagnosis|status|grade|price)(?![a-z])|^y$",
    re.I,
)


class Training(NamedTuple):
    """The labelled rows of a file."""

    X: pd.DataFrame
    y: np.ndarray
    regression: bool
    roles: dict[str, str | bool | None]
    """What `predict` needs to read another file."""
    groups: np.ndarray | None
    censored: np.ndarray | None

    def fit(self, model: BaseEstimator, rows: np.ndarray | slice = slice(None)) -> BaseEstimator:
        """Fit an estimator to some of the rows."""
        by_row = {"groups": self.groups, "censored": self.censored}
        arguments = {name: values[rows] for name, values in by_row.items() if values is not None}
        return model.fit(self.X.iloc[rows], self.y[rows], **arguments)


def check_output(output: str, *inputs: str | None) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs."""
    check_destination(output)
    for path in filter(None, inputs):
        if os.path.isfile(output) and os.path.exists(path) and os.path.samefile(output, path):
            raise ValueError(f"the output would overwrite the input {path}.")


def read(options: Namespace, roles: Roles, log2: bool) -> Table:
    """Read the file that the options name, or fetch it if it is an accession."""
    path = options.file
    labels, pattern, channel = map(vars(options).get, ("labels", "title_pattern", "channel"))
    if not os.path.exists(path) and path.upper() in PAPER_SETS:
        return fetch_paper_set(path, log2=log2)
    if not os.path.exists(path) and ACCESSION.fullmatch(path):
        path = download(path)
    with naming(path):
        data = read_bytes(path)
        if is_series_matrix(data):
            if labels:
                raise ValueError("a series matrix takes --label or --title-pattern, not --labels.")
            return series_from(
                data,
                roles,
                needs_label=not roles.features,
                title_pattern=pattern,
                channel=channel,
                log2=log2,
            )
        if pattern or channel:
            flag = "--title-pattern" if pattern else "--channel"
            raise ValueError(f"{flag} is for a GEO series matrix, and this is a table.")
    separator = "\t" if options.separator in ("tab", "\\t") else options.separator
    reading = Options(
        separator=separator,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        header=options.header and options.header == "yes",
    )
    table = table_from(path, data, roles, reading, labels, options.samples_in_columns)
    return logarithms(table) if log2 else table


def read_training(options: Namespace) -> Training:
    """Read the labelled rows of the options' file, and tell the user what was decided."""
    roles = Roles(
        label=options.label,
        id_column=options.id,
        keep=tuple(options.keep),
        drop=tuple(options.drop),
        categories=tuple(options.category),
        aside=tuple(filter(None, (options.groups, options.event))),
    )
    table = read(options, roles, options.log2)
    notes = table.notes
    groups, events = (_read_aside(options, roles, name) for name in (options.groups, options.event))
    with naming(options.file):
        if table.y is None:
            raise ValueError(
                f"give --label. Likely columns are: {listing(_likely_labels(table.X), 8)}."
            )
        is_labelled = table.y.notna()
        if not is_labelled.any():
            raise ValueError(f"column {table.y.name!r} holds no labels.")
        if not is_labelled.all():
            rows = table.y.index[~is_labelled] if table.ids is None else table.ids[~is_labelled]
            notes.append(f"Rows with no label are left out ({len(rows):,}): {listing(rows)}.")
        X, id_column = table.X[is_labelled], None if table.ids is None else str(table.ids.name)
        for column in groups, events:
            if column is not None and (is_empty := column.isna() & is_labelled).any():
                raise ValueError(f"row {is_empty.idxmax()} has nothing in column {column.name!r}.")
        task = "regression" if options.event else options.task
        y, regression = _labels(table.y[is_labelled], task, notes)
        censored = None if events is None else _is_censored(events[is_labelled], notes)
    for place, kind in enumerate(X.dtypes):
        if kind.kind not in "iuf":
            X.isetitem(
                place, one_spelling(X.iloc[:, place], f"Values of {X.columns[place]!r}", notes)
            )
    for note in notes:
        say(note)
    return Training(
        X=X,
        y=y,
        regression=regression,
        roles={"label": str(table.y.name), "id": id_column, "log2": options.log2},
        groups=None if groups is None else groups[is_labelled].to_numpy(),
        censored=censored,
    )


def _read_aside(options: Namespace, roles: Roles, name: str | None) -> pd.Series | None:
    """Read a further column as labels are read: from the table, the label file or the series."""
    if name is None:
        return None
    if not os.path.exists(options.file) and options.file.upper() in PAPER_SETS:
        raise ValueError("--groups and --event need a file or a GEO accession, not a paper's set.")
    others = tuple(each for each in (options.label, *roles.aside) if each and each != name)
    roles = replace(roles, label=name, aside=others)
    return read(Namespace(**vars(options) | {"title_pattern": None}), roles, False).y


def _is_censored(events: pd.Series, notes: list[str]) -> np.ndarray:
    """Say which rows had no event."""
    words = events.astype(str).str.strip().str.lower()
    if len(unknown := words[~words.isin(_EVENT_WORDS + _CENSORED_WORDS)]):
        raise ValueError(
            f"{events.name!r} holds {listing(unknown.unique())}. Write 1, yes, event or dead for "
            "an event, and 0, no, censored or alive for none."
        )
    is_censored = words.isin(_CENSORED_WORDS).to_numpy()
    if is_censored.all():
        raise ValueError(f"{events.name!r} holds no event.")
    notes.append(f"{is_censored.sum():,} of {len(words):,} rows are censored.")
    return is_censored


def _likely_labels(X: pd.DataFrame) -> list[str]:
    """Return the columns with a label's name, then those of few values, and then the two ends."""
    n_values, names = X[:1000].nunique(), list(X.columns)
    few = n_values[(n_values > 1) & (n_values <= min(MAX_NUMBERED_CLASSES, len(X) / 2))]
    texts_first = sorted(few.index, key=lambda name: X[name].dtype.kind in "iuf")
    named = [name for name in names if _LABEL_NAME.search(name)]
    return list(dict.fromkeys([*named, *texts_first, names[-1], names[0]]))


def _labels(y: pd.Series, task: str | None, notes: list[str]) -> tuple[np.ndarray, bool]:
    """Return the labels, and whether they are numbers to predict."""
    if task == "regression" and (numbers := pd.to_numeric(y, errors="coerce")).notna().all():
        y = numbers
    n_values, numeric = y.nunique(), y.dtype.kind in "iuf"
    whole = numeric and bool((y % 1 == 0).all() and y.abs().max() < 2**53)
    if task == "regression" and not numeric:
        raise ValueError(f"regression needs numbers, and {y.name!r} holds {listing(y.unique())}.")
    regression = task == "regression"
    if task is None and numeric:
        few = n_values <= 2 or (whole and n_values <= min(MAX_NUMBERED_CLASSES, len(y) / 2))
        regression = not few
        kind = "numbers to predict" if regression else "classes"
        notes.append(f"The {n_values:,} values of {y.name!r} are taken as {kind}; see --task.")
    if n_values < 2:
        raise ValueError(
            f"every label in {y.name!r} is {listing(y.unique())}: there is nothing to learn."
        )
    if task is None and not regression and n_values > max(MAX_NUMBERED_CLASSES, len(y) / 2):
        raise ValueError(
            f"{y.name!r} has {n_values:,} different texts in {len(y):,} rows. "
            "If they are classes, give --task classification."
        )
    if regression:
        return y.to_numpy(float), True
    counts = y.value_counts()
    if counts.iloc[-1] == 1 < counts.iloc[0]:
        notes.append(f"These classes have one row each: {listing(counts.index[counts == 1])}.")
    return y.to_numpy(int) if whole else y.astype(str).to_numpy(object), False


def build_estimator(options: Namespace, regression: bool) -> BaseEstimator:
    """Return the estimator that the options describe."""
    if regression and options.class_weight:
        raise ValueError("--class-weight is for classes, and this is a regression.")
    settings = {
        "date_order": options.date_order,
        "memory": options.memory and options.memory * 10**9,
        "progress": not options.no_progress,
        "random_state": options.seed,
    } | ({} if regression else {"class_weight": options.class_weight})
    if options.kind != "forest":
        return estimator_named(options.kind, regression).set_params(**settings)
    sampler: str | Sampler = options.sampler
    if options.particles:
        sampler = SMC(
            options.particles, keep="heaviest" if options.preset or options.pca else "drawn"
        )
    if options.candidates:
        sampler = Layerwise(options.candidates)
    for name in ("preset", "measure", "feature_weights", "pca", "budget", "max_cuts"):
        settings[name] = getattr(options, name)
    kind = RandomTessellationForestRegressor if regression else RandomTessellationForestClassifier
    return kind(options.trees, sampler=sampler, **settings)
