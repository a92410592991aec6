"""GEO series-matrix files."""

import re

from jaxrtp._files.grids import read_grid
from jaxrtp._files.intensities import on_scale
from jaxrtp._files.streams import PathLike, as_lines, decoded, naming, read_bytes
from jaxrtp._files.tables import Roles, Table, assign_roles, transposed
from jaxrtp._tables.cells import find, listing, tidy, tidy_labels

_BEGIN, _END = b"!series_matrix_table_begin", b"!series_matrix_table_end"


def read_series_matrix(
    path: PathLike,
    label: str | None = None,
    *,
    title_pattern: str | None = None,
    channel: int | None = None,
    log2: bool = False,
) -> Table:
    """Read a GEO series matrix, plain or gzipped, with a row for each sample.

    Args:
        path: The file.
        label: The characteristic that holds the labels, such as "grade". If samples repeat its
            key with different values, "grade#2" is each one's second.
        title_pattern: In place of `label`, a regular expression to find in each sample's title.
            The label is its first group, or else all that it matches.
        channel: 1 or 2, if both channels of a two-channel series have the characteristic.
        log2: Whether to take base-2 logarithms. The notes say if the values appear to need it.

    Returns:
        A table with the (n_samples, n_probes) frame `X`, the series `y` and `ids`, and `notes`.

    Raises:
        ValueError: If the file is not a whole series matrix, or the samples have no such label.

    Example:
        >>> import jaxrtp, pathlib
        >>> lines = [
        ...     "!Sample_characteristics_ch1\\tgrade: III\\tgrade: IV",
        ...     "!series_matrix_table_begin",
        ...     "ID_REF\\tGSM1\\tGSM2",
        ...     "probe\\t5.5\\t7.5",
        ...     "!series_matrix_table_end",
        ... ]
        >>> _ = pathlib.Path("series.txt").write_text("\\n".join(lines))
        >>> jaxrtp.datasets.read_series_matrix("series.txt", "grade").y.tolist()
        ['III', 'IV']
    """
    with naming(path):
        needs_label = bool(label or title_pattern)
        return series_from(
            read_bytes(path),
            Roles(label),
            needs_label=needs_label,
            title_pattern=title_pattern,
            channel=channel,
            log2=log2,
        )


def is_series_matrix(data: bytes) -> bool:
    """Say whether a file begins as a series matrix does."""
    return bool(re.match(rb"[^!\w]{0,8}!(Series|Sample)_", data[:64].replace(b"\0", b"")))


def series_from(
    data: bytes,
    roles: Roles,
    *,
    needs_label: bool,
    title_pattern: str | None = None,
    channel: int | None = None,
    log2: bool = False,
) -> Table:
    """Return the table that the bytes of a series matrix hold."""
    notes: list[str] = []
    head, begins, rest = as_lines(decoded(data, None, notes), lone_return=" ").partition(_BEGIN)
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
    feature_roles = Roles(
        keep=roles.keep, drop=roles.drop, features=roles.features, allows_absent=roles.allows_absent
    )
    grid = read_grid(body, ["\0", "ID_REF"], lambda name: name == "ID_REF", "\t", ".", notes, True)
    table = assign_roles(transposed(grid, feature_roles), feature_roles, [])
    assert table.ids is not None
    if not needs_label:
        return on_scale(Table(table.X, None, table.ids.rename("sample"), notes), log2)

    fields = _sample_fields(head.decode())
    accessions = dict(fields).get("!Sample_geo_accession", list(table.ids))
    if roles.label is not None and title_pattern is not None:
        raise ValueError("give a characteristic or a title pattern as the label, not both.")
    if title_pattern is None:
        name, by_place = _characteristic(fields, roles.label or "", channel)
    else:
        name, by_place = "title", _from_titles(dict(fields).get("!Sample_title", []), title_pattern)
    by_sample = {accessions[i]: value for i, value in by_place.items() if i < len(accessions)}
    y = tidy_labels(table.ids.map(by_sample).rename(name), ".", notes)
    return on_scale(Table(table.X, y, table.ids.rename("sample"), notes), log2)


def _sample_fields(head: str) -> list[tuple[str, list[str]]]:
    """Return the name and the cells of each line about the samples.

    A cell may hold line breaks, and quotation marks that are not doubled.
    """
    fields = []
    for record in re.split(r'\n(?="?!)', head):
        if record.lstrip('"').startswith("!Sample_"):
            cells = re.findall(
                r'(?:^|\t)(?:"(.*?)" *(?=\t|\Z)|([^\t]*))', record.rstrip("\n"), re.S
            )
            name, *values = (tidy(quoted.replace('""', '"') or bare) for quoted, bare in cells)
            fields.append((name, values))
    return fields


def _characteristic(
    fields: list[tuple[str, list[str]]], label: str, channel: int | None
) -> tuple[str, dict[int, str]]:
    """Return a characteristic's name, and its value by sample.

    Cells are read by their keys, since a sample that lacks one has its later cells shifted up.
    """
    by_key: dict[str, dict[int, dict[int, list[str]]]] = {}  # by key, channel and sample
    for field, cells in fields:
        named = re.fullmatch(r"!Sample_characteristics(?:_ch(\d+))?", field, re.I)
        number = int(named[1] or 1) if named else None
        for sample, cell in enumerate(cells if number and channel in (None, number) else ()):
            key, colon, value = map(tidy, cell.partition(": " if ": " in cell else ":"))
            if colon and number:
                value = "" if value.casefold() == "null" else value
                by_sample = by_key.setdefault(key.casefold(), {}).setdefault(number, {})
                by_sample.setdefault(sample, []).append(value)
    if not by_key:
        where = "" if channel is None else f" in channel {channel}"
        raise ValueError(f"the samples have no characteristics{where}: give --title-pattern.")
    if not label:
        raise ValueError(
            f"give --title-pattern, or --label with one of {listing(by_key, len(by_key))}."
        )
    numbered = None if label.casefold() in by_key else re.fullmatch(r"(.*?) ?#([1-9]\d*)", label)
    key = numbered[1] if numbered else label
    key = list(by_key)[find(key, list(by_key), "characteristic", len(by_key))]
    first, *others = by_key[key].values()
    if any(other != first for other in others):
        choices = (
            f"--channel {number} ({_examples(values)})" for number, values in by_key[key].items()
        )
        raise ValueError(f"{key!r} is in more than one channel. Give {' or '.join(choices)}.")
    most = max(map(len, first.values()))
    if numbered and int(numbered[2]) <= most:
        return key, _nth(first, int(numbered[2]) - 1)
    if numbered or any(len(set(values) - {""}) > 1 for values in first.values()):
        choices = (f"'{key}#{i + 1}' ({_examples(first, i)})" for i in range(most))
        raise ValueError(
            f"a sample has up to {most} of {key!r}. Give --label {' or '.join(choices)}."
        )
    return key, {sample: max(values) for sample, values in first.items()}


def _nth(by_sample: dict[int, list[str]], place: int) -> dict[int, str]:
    return {sample: values[place] for sample, values in by_sample.items() if place < len(values)}


def _examples(by_sample: dict[int, list[str]], place: int = 0) -> str:
    return listing(dict.fromkeys(_nth(by_sample, place).values()), 3)


def _from_titles(titles: list[str], pattern: str) -> dict[int, str]:
    try:
        matches = [re.search(pattern, title) for title in titles]
    except re.error as error:
        raise ValueError(f"the title pattern is not a regular expression: {error}.") from None
    if not any(matches):
        raise ValueError(f"{pattern!r} matches no sample title. They are: {listing(titles)}.")
    return {i: match[match.lastindex or 0] for i, match in enumerate(matches) if match}
