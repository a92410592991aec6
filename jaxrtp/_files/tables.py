"""The table reader: a file's features, labels and sample ids."""

import collections
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrtp._files.grids import Grid, read_grid
from jaxrtp._files.ids import as_ids, find_ids, is_id_name
from jaxrtp._files.streams import PathLike, as_lines, decoded, naming, read_bytes
from jaxrtp._files.workbooks import workbook_as_text
from jaxrtp._tables.cells import as_column, as_text, find, fold, listing, tidy_labels


@dataclass(frozen=True, eq=False)
class Table:
    """Samples in rows. All three parts share an index, the samples' row numbers in the file."""

    X: pd.DataFrame
    """Numbers or text, with NaN for empty cells."""
    y: pd.Series | None
    """Numbers if all labels are numbers, else text; NaN for no label."""
    ids: pd.Series | None
    """Text."""
    notes: list[str]
    """What the reader decided, for the user to see."""


@dataclass(frozen=True)
class Options:
    """How a file is laid out. None means that it is detected."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None


@dataclass(frozen=True)
class Roles:
    """What is known of the columns. With a model's `features`, all others are ignored."""

    label: str | None = None
    id_column: str | None = None
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    texts: tuple[str, ...] = ()
    """The features that are text."""
    aside: tuple[str, ...] = ()
    """A column that is no feature, and need not be in a series matrix or beside a label file."""
    allows_absent: bool = False
    """Whether features that the file lacks are left out, and not refused."""


def table_from(
    path: PathLike,
    data: bytes,
    roles: Roles,
    options: Options,
    labels: PathLike | None = None,
    samples_in_columns: bool = False,
) -> Table:
    """Return the table that a file's bytes hold, with labels from another file if one is named."""
    notes: list[str] = []
    labels_by_id = None if labels is None else _read_labels(labels, roles.label, options, notes)
    if labels_by_id is not None:
        roles = Roles(
            id_column=roles.id_column, keep=roles.keep, drop=roles.drop, categories=roles.categories
        )
    with naming(path):
        samples = [] if labels_by_id is None else list(labels_by_id.index)
        grid = load_grid(data, roles, options, notes, samples)
        if samples_in_columns or _lies_on_its_side(grid.frame, roles, samples):
            notes.append("Each column is read as a sample.")
            grid = transposed(grid, roles)
        table = assign_roles(grid, roles, notes)
        return table if labels_by_id is None else _with_labels(table, labels_by_id)


def load_grid(
    data: bytes, roles: Roles, options: Options, notes: list[str], samples: Sequence[str] = ()
) -> Grid:
    """Return the cells of a text file or a workbook. `samples` help to find the header."""
    separator, decimal = options.separator, options.decimal
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if separator is not None and len(separator.encode()) != 1:
        raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or a locked Excel file: save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04") and data[30:40] == b"model.json":
        raise ValueError(
            "this is a jaxrtp model file, not a table. Use it as in `jaxrtp predict MODEL FILE`."
        )
    if data.startswith(b"PK\x03\x04"):
        data, separator = workbook_as_text(data, options.sheet, notes), "\t"
    else:
        data = as_lines(decoded(data, options.encoding, notes))
    named = [name for name in (roles.label, roles.id_column) if name]
    texts = {fold(n) for n in (*named, *roles.texts, *roles.categories)}
    texts |= {f"column{name}" for name in texts if name.isdecimal()}
    features = set(map(fold, roles.features))

    def is_text(name: str) -> bool:
        name = name.casefold()
        return name in texts or (name not in features and is_id_name(name))

    expected = [roles.label or "\0", *named, *roles.features, *samples]
    return read_grid(data, expected, is_text, separator, decimal, notes, options.header)


def _lies_on_its_side(frame: pd.DataFrame, roles: Roles, samples: list[str]) -> bool:
    """Say whether a label file's samples are in the header, or a model's features below it."""
    if not samples and not roles.features:
        return False
    header, first = set(map(fold, frame.columns)), set(map(fold, as_text(frame.iloc[: 10**5, 0])))
    if samples:
        return len(header.intersection(map(fold, samples))) > len(first & set(map(fold, samples)))
    features = set(map(fold, roles.features))
    return len(first & features) > len(header & features)


def transposed(grid: Grid, roles: Roles) -> Grid:
    """Turn features in rows into features in columns. Samples are numbered by their columns."""
    frame, names = grid.frame.iloc[:, 1:], as_text(grid.frame.iloc[:, 0])
    if names.isna().any():
        raise ValueError(f"row {names.isna().idxmax()} has no feature name in its first cell.")
    as_texts = {fold(name) for name in (roles.label, *roles.aside, *roles.texts) if name}
    is_text = names.map(fold).isin(as_texts).to_numpy()
    values = np.empty(frame.shape[::-1])
    for i, values_of_sample in enumerate(values):
        decimal = grid.decimal_in(frame.columns[i])
        values_of_sample[:] = as_column(frame.iloc[:, i].mask(is_text), decimal, True)
    turned = pd.DataFrame(values, range(2, len(values) + 2), pd.Index(names, dtype=object))
    for place in np.flatnonzero(is_text):
        turned.isetitem(place, as_text(frame.iloc[place]).to_numpy())
    turned.insert(0, "", list(frame.columns), allow_duplicates=True)
    return Grid(turned, grid.decimal, turned=True)


def assign_roles(grid: Grid, roles: Roles, notes: list[str]) -> Table:
    """Divide a grid's columns into features, labels and ids."""
    frame, names = grid.frame, list(grid.frame.columns)
    frame = frame.set_axis(range(len(names)), axis=1)

    def column(place: int) -> pd.Series:
        return frame[place].rename(names[place] or "id")

    if roles.features:
        present = set(map(fold, names))
        feature_names = [n for n in roles.features if not roles.allows_absent or fold(n) in present]
        places = _places_of(feature_names, names)
        others = sorted(set(range(len(names))) - set(places))
        id_places = [i for i in others if fold(names[i]) == fold(roles.id_column or "\0")]
        others = [i for i in others if fold(names[i]) != fold(roles.label or "\0")]
        id_places += [0] if grid.turned else find_ids(frame, names, grid.decimal, others)
        y = None
        if unused := [names[i] for i in others if i not in id_places]:
            notes.append(f"The model does not use {listing(unused)}.")
    else:
        named = roles.label, roles.id_column, *roles.aside, *roles.drop
        taken = [_place(name, names) for name in named if name]
        y = None
        if roles.label:
            y = tidy_labels(column(taken[0]), grid.decimal_in(names[taken[0]]), notes)
        kept = {_place(name, names) for name in (*roles.keep, *roles.categories, *grid.with_dots)}
        free = sorted(set(range(len(names))) - set(taken))
        suspects = [i for i in free if i not in kept]
        id_places = [0] if grid.turned else find_ids(frame, names, grid.decimal, suspects)
        if id_places and not grid.turned:
            shown = listing(names[i] or "(unnamed)" for i in id_places)
            notes.append(f"Read as ids, not as features: {shown}. To use one, give --keep.")
        places = sorted(set(free) - set(id_places))
        id_places = [_place(roles.id_column, names)] if roles.id_column else id_places
        feature_names = [names[i] for i in places]
        _check_names([*feature_names, *(names[i] for i in taken[:1])])
        if not places:
            raise ValueError("no column is left to use as a feature.")
        first = frame[places[0]]
        if (
            places[0] not in kept
            and len(first) > 20
            and first.dtype.kind == "i"
            and first.is_unique
        ):
            notes.append(f"{feature_names[0]!r} is a feature. If it is an id, give --id.")

    X, texts = frame.take(places, axis=1), set(roles.texts if roles.features else grid.with_dots)
    categories = {_place(name, names) for name in roles.categories}
    for i, kind in enumerate(X.dtypes):
        if places[i] in categories:
            X.isetitem(i, as_text(column(places[i])).astype("category"))
        elif feature_names[i] in texts:
            X.isetitem(i, as_text(column(places[i])))
        elif kind.kind not in "iuf":
            decimal = grid.decimal_in(names[places[i]])
            X.isetitem(i, as_column(column(places[i]), decimal, bool(roles.features)))
    X.columns = pd.Index(feature_names, dtype=object)
    named_first = sorted(id_places, key=lambda i: not names[i])
    return Table(X, y, as_ids(column(named_first[0])) if id_places else None, notes)


def _place(name: str, names: list[str]) -> int:
    """Return the column of a name, or of a position from 1. From the end, the last is -1."""
    if name not in names and re.fullmatch(r"-?[1-9]\d*", name) and abs(int(name)) <= len(names):
        return int(name) - 1 if int(name) > 0 else len(names) + int(name)
    return find(name, names)


def _check_names(names: list[str]) -> None:
    if "" in names:
        raise ValueError("a column holds values but has no name in the header.")
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"a name must not repeat, but these do: {listing(twice)}.")


def _places_of(features: Sequence[str], names: list[str]) -> list[int]:
    """Return the column of each of a model's features, in any letter case."""
    exact, folded = collections.defaultdict(list), collections.defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        folded[fold(name)].append(place)
    matches = [exact.get(name) or folded.get(fold(name), []) for name in features]
    if absent := [name for name, places in zip(features, matches, strict=True) if not places]:
        raise ValueError(
            f"the model needs columns that are not here: {listing(absent)}. To treat a few as "
            "empty, give --allow-missing."
        )
    if twice := [name for name, places in zip(features, matches, strict=True) if len(places) > 1]:
        raise ValueError(f"more than one column matches {listing(twice)}.")
    return [places[0] for places in matches]


def _read_labels(
    path: PathLike, label: str | None, options: Options, notes: list[str]
) -> pd.Series:
    """Return labels indexed by the ids in the file's first column."""
    with naming(path):
        roles = Roles(label)
        options = Options(encoding=options.encoding)
        frame, decimal, *_ = load_grid(read_bytes(path), roles, options, notes)
        names = list(frame.columns)
        if len(names) > 2 and not names[0] and frame.iloc[:, 1].is_unique and is_id_name(names[1]):
            frame, names = frame.iloc[:, 1:], names[1:]
        if len(names) < 2 or (label is None and len(names) > 2):
            raise ValueError(
                f"a label file has ids first, then the column that --label names. "
                f"This one has: {listing(names, 20)}."
            )
        labels = tidy_labels(
            frame.iloc[:, 1 if label is None else find(label, names)], decimal, notes
        )
        labels.index = pd.Index(as_ids(frame.iloc[:, 0]))
        if not labels.index.is_unique:
            repeated = labels.index[labels.index.duplicated()]
            raise ValueError(f"an id must not repeat, but these do: {listing(repeated)}.")
        return labels


def _with_labels(table: Table, labels_by_id: pd.Series) -> Table:
    if table.ids is None or not table.ids.isin(labels_by_id.index).any():
        raise ValueError(f"no sample has an id of the label file's: {listing(labels_by_id.index)}.")
    if absent := list(labels_by_id.index.difference(table.ids)):
        table.notes.append(f"The label file has ids that the table lacks: {listing(absent)}.")
    y = table.ids.map(labels_by_id).rename(labels_by_id.name)
    return Table(table.X, y, table.ids, table.notes)
