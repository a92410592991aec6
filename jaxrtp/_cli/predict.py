"""`jaxrtp predict`."""

import re
import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from jaxrtp._cli import say
from jaxrtp._cli.inputs import check_output, read
from jaxrtp._estimators.regression import levels_around
from jaxrtp._files.models import load
from jaxrtp._files.streams import naming, replacing
from jaxrtp._files.tables import Roles
from jaxrtp._runtime.text import printable
from jaxrtp._tables.cells import listing


def run(options: Namespace) -> None:
    """Predict a file's rows by a saved estimator, and write them as CSV."""
    if options.output:
        check_output(options.output, options.file, options.model)
    model = load(options.model)
    if not hasattr(model, "feature_names_in_"):
        raise ValueError(
            f"{options.model} has no column names to match. Make a model with `jaxrtp fit`, "
            "or save an estimator that was fitted on a data frame."
        )
    roles, old = getattr(model, "roles_", {}), getattr(model, "columns_", None)
    names, encoding = list(model.feature_names_in_), model.encoding_
    # What a column held in the fit, and not how it looks now, says whether it is text.
    places = (
        *encoding.categories,
        *encoding.times,
        *encoding.durations,
        *encoding.commas,
        *(encoding.rules or ()),
    )
    texts = [names[j] for j in places]
    unused = {names[j] for j in np.flatnonzero(encoding.unused)} if old is None else set()
    if old is not None:
        roles = {"label": old.label, "id": old.id_column}
        names, texts = [*old.numbers, *old.categories], list(old.categories)
    if options.date_order:
        model.encoding_ = replace(encoding, times=dict.fromkeys(encoding.times, options.date_order))
    id_column = options.id or roles.get("id")
    needed = tuple(name for name in names if name not in unused) or tuple(names)
    needed_roles = Roles(
        label=roles.get("label"),
        id_column=id_column,
        features=needed,
        texts=tuple(texts),
        allows_absent=options.allow_missing,
    )
    table = read(options, needed_roles, roles.get("log2", False))
    with naming(options.file):
        if options.id and (
            table.ids is None or str(table.ids.name).casefold() != options.id.casefold()
        ):
            raise ValueError(f"there is no column {options.id!r} to use as the id.")
        if absent := [name for name in needed if name not in table.X]:
            if len(absent) > len(needed) / 2:
                raise ValueError(f"over half of the model's columns are absent: {listing(absent)}.")
            say(f"Absent columns count as empty ({len(absent):,}): {listing(absent, len(absent))}.")
        X = table.X.reindex(columns=names)
        X = X if old is None else old.expand(X)
        result = _predictions(model, X, options.coverage, table.notes)
    for note in table.notes:
        say(note)
    if table.ids is not None:
        name = "id" if table.ids.name in result else table.ids.name
        result.insert(0, name, [as_plain_text(value) for value in table.ids])
    text = result.rename(columns=as_plain_text).to_csv(index=False, lineterminator="\n").encode()
    if options.output:
        with replacing(options.output) as stream:
            stream.write(text)
    else:
        sys.stdout.buffer.write(text)


def _predictions(
    model: BaseEstimator, X: pd.DataFrame, coverage: float, notes: list[str]
) -> pd.DataFrame:
    if not hasattr(model, "classes_"):
        summary = model._summary(model._features(X, notes), levels_around(coverage))
        values = np.stack([*summary[:2], *np.moveaxis(summary.quantiles, -1, 0)], -1)
        targets = [f"_{name}" for name in getattr(model, "target_names_", ())] or [""]
        columns = [kind + t for t in targets for kind in ("prediction", "std", "lower", "upper")]
        return pd.DataFrame(values.reshape(len(X), -1), columns=columns)
    probabilities = model._expectation(model._features(X, notes)).astype(float)
    result = pd.DataFrame(
        probabilities.round(6), columns=[f"probability_{c}" for c in model.classes_]
    )
    shown = np.array([as_plain_text(name) for name in model.classes_], object)
    result.insert(0, "prediction", shown[probabilities.argmax(1)])
    return result


def as_plain_text(value: object) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula, and escape controls."""
    text = printable(value, allowed="\t\n")
    is_formula = re.match(r"[\t\n]|\s*[=+\-@＝＋－＠]", text) and not re.fullmatch(
        r"-\d+(\.\d+)?", text
    )
    return f"'{text}" if is_formula else text
