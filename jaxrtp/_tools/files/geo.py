"""GEO series-matrix files."""

import csv
import re

from jaxrtp._tools.files.cells import find, listing, tidy, tidy_labels
from jaxrtp._tools.files.grids import read_grid
from jaxrtp._tools.files.streams import PathLike, as_utf8, naming, read_bytes
from jaxrtp._tools.files.tables import Roles, Table, assign_roles, transposed

_BEGIN, _END = b"!series_matrix_table_begin", b"!series_matrix_table_end"


def read_series_matrix(
    path: PathLike, label: str | None = None, *, title_pattern: str | None = None
) -> Table:
    """Read a GEO series matrix, plain or gzipped, with a row for each sample.

    Args:
        path: The file.
        label: The characteristic that holds the labels, such as "grade".
        title_pattern: In place of `label`, a regular expression to find in each sample's title.
            The label is its first group, or else all that it matches.
    """
    with naming(path):
        return series_from(
            read_bytes(path), Roles(label), title_pattern, bool(label or title_pattern)
        )


def is_series_matrix(data: bytes) -> bool:
    return bool(re.match(rb"[^!\w]{0,8}!(Series|Sample)_", data[:64].replace(b"\0", b"")))


def series_from(data: bytes, roles: Roles, title_pattern: str | None, needs_label: bool) -> Table:
    notes: list[str] = []
    head, begins, rest = as_utf8(data, None, notes).partition(_BEGIN)
    body, ends, _ = rest.partition(_END)
    if not begins or not ends:
        missing = (_END if begins else _BEGIN).decode()
        raise ValueError(f"there is no line {missing}: this is not a whole series matrix.")
    body = body.partition(b"\n")[2].rpartition(b"\n")[0].strip(b"\n")
    if b"\n" not in body:
        raise ValueError(
            "this series matrix lists samples but its table is empty. That is usual for "
            "sequencing, whose counts are in the series' supplementary files: read one of "
            "those as a table, with --labels."
        )
    own = Roles(keep=roles.keep, drop=roles.drop, features=roles.features)
    grid = read_grid(body, ["\0", "ID_REF"], lambda name: name == "ID_REF", "\t", ".", notes)
    table = assign_roles(transposed(grid, own), own, [])
    assert table.ids is not None
    if not needs_label:
        return Table(table.X, None, table.ids.rename("sample"), notes)

    lines = [line for line in head.decode().split("\n") if line.lstrip('"').startswith("!Sample_")]
    fields = [(row[0], row[1:]) for row in csv.reader(lines, delimiter="\t")]
    accessions = dict(fields).get("!Sample_geo_accession", list(table.ids))
    if roles.label is not None and title_pattern is not None:
        raise ValueError("give a characteristic or a title pattern as the label, not both.")
    if title_pattern is None:
        name, found = _characteristic(fields, roles.label or "")
    else:
        name, found = "title", _from_titles(dict(fields).get("!Sample_title", []), title_pattern)
    by_sample = {accessions[i]: value for i, value in found.items() if i < len(accessions)}
    y = tidy_labels(table.ids.map(by_sample).rename(name), ".", notes)
    return Table(table.X, y, table.ids.rename("sample"), notes)


def _characteristic(fields: list[tuple[str, list[str]]], label: str) -> tuple[str, dict[int, str]]:
    """Read cells by their keys: a sample that lacks one has its later cells shifted up."""
    found: dict[str, dict[int, str]] = {}
    for field, cells in fields:
        for sample, cell in enumerate(cells if field.startswith("!Sample_characteristics") else ()):
            key, colon, value = cell.partition(": " if ": " in cell else ":")
            if colon:
                found.setdefault(tidy(key).casefold(), {}).setdefault(sample, value)
    if not found:
        raise ValueError("the samples have no characteristics: give --title-pattern.")
    if not label:
        raise ValueError(
            f"give --title-pattern, or --label with one of {listing(found, len(found))}."
        )
    name = list(found)[find(label, list(found), "characteristic", len(found))]
    return name, found[name]


def _from_titles(titles: list[str], pattern: str) -> dict[int, str]:
    try:
        matches = [re.search(pattern, title) for title in titles]
    except re.error as error:
        raise ValueError(f"the title pattern is not a regular expression: {error}.") from None
    if not any(matches):
        raise ValueError(f"{pattern!r} matches no sample title. They are: {listing(titles)}.")
    return {i: match[match.lastindex or 0] for i, match in enumerate(matches) if match}
