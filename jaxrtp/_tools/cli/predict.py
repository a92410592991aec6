"""`jaxrtp predict`."""

import re
import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jaxrtp
from jaxrtp._tools.cli import say
from jaxrtp._tools.cli.inputs import check_output, read
from jaxrtp._tools.files.columns import Columns
from jaxrtp._tools.files.streams import naming, replacing
from jaxrtp._tools.files.tables import Roles


def run(options: Namespace) -> None:
    if options.output:
        check_output(options.output, options.file, options.model)
    model = jaxrtp.load(options.model)
    if not hasattr(model, "feature_names_in_"):
        raise ValueError(
            f"{options.model} has no column names to match. Make a model with `jaxrtp fit`, "
            "or save an estimator that was fitted on a data frame."
        )
    names = list(model.feature_names_in_)
    unfilled = Columns(None, None, names, np.full(len(names), np.nan), {})
    columns = getattr(model, "columns_", unfilled)
    texts = tuple(columns.categories)
    id_column = options.id or columns.id_column
    table = read(
        options, Roles(columns.label, id_column, features=(*columns.numbers, *texts), texts=texts)
    )
    with naming(options.file):
        if options.id and (
            table.ids is None or str(table.ids.name).casefold() != options.id.casefold()
        ):
            raise ValueError(f"there is no column {options.id!r} to use as the id.")
        X = pd.DataFrame(columns.encode(table.X, table.notes), columns=names)
    for note in table.notes:
        say(note)

    result = _predictions(model, X, options.coverage)
    if table.ids is not None:
        name = "id" if table.ids.name in result else as_plain_text(table.ids.name)
        result.insert(0, name, [as_plain_text(value) for value in table.ids])
    text = result.to_csv(index=False, lineterminator="\n").encode()
    if options.output:
        with replacing(options.output) as stream:
            stream.write(text)
    else:
        sys.stdout.buffer.write(text)


def _predictions(model: Any, X: pd.DataFrame, coverage: float) -> pd.DataFrame:
    if not hasattr(model, "classes_"):
        mean, std = model.predict(X, return_std=True)
        lower, upper = model.predict_interval(X, coverage).T
        return pd.DataFrame({"prediction": mean, "std": std, "lower": lower, "upper": upper})
    probabilities = model.predict_proba(X)
    result = pd.DataFrame(
        probabilities.round(6), columns=[f"probability_{c}" for c in model.classes_]
    )
    shown = np.array([as_plain_text(name) for name in model.classes_], object)
    result.insert(0, "prediction", shown[probabilities.argmax(1)])
    return result


def as_plain_text(value: Any) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    text = str(value)
    is_formula = re.match(r"[\t\r]|\s*[=+\-@]", text) and not re.fullmatch(r"-\d+(\.\d+)?", text)
    return f"'{text}" if is_formula else text
