"""Reading a file of any kind of table."""

from collections.abc import Sequence

from jaxrtp._files.geo import is_series_matrix, series_from
from jaxrtp._files.streams import PathLike, naming, read_bytes
from jaxrtp._files.tables import Options, Roles, Table, table_from
from jaxrtp._runtime.warning_filters import filters_lock


def read_table(
    path: PathLike,
    label: str | int | None = None,
    *,
    labels: PathLike | None = None,
    samples_in_columns: bool = False,
    id_column: str | None = None,
    keep: Sequence[str] = (),
    drop: Sequence[str] = (),
    categories: Sequence[str] = (),
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read CSV, TSV or space-separated text, plain or gzipped, or an xlsx workbook.

    A GEO series matrix is read too, and then `label` names one of the samples' characteristics.

    Args:
        path: The file. Its layout and encoding are detected, unless given below.
        label: The column of labels, in any letter case; or its position from 1, or -1.
        labels: A file of sample ids and labels. It is matched to the table's ids, whether
            they are in a column or in the header.
        samples_in_columns: Whether each row is a feature, named in the first column.
        id_column: The column of sample ids.
        keep: Columns that are features even if they look like ids.
        drop: Columns to leave out.
        categories: Columns that are categories, even if their values look like numbers.
        header: Whether the first row names the columns. If not, they are column1 and so on.
        separator: The character between cells.
        decimal: "." or ",".
        encoding: Such as "cp1251".
        sheet: The name of a workbook's sheet.

    Returns:
        A table with the (n_rows, n_features) frame `X`; the series `y` and `ids`, or None for
        either; and `notes`, which say what the reader decided.

    Raises:
        ValueError: If the file cannot be read as a table. The message names the line or the cell.

    Example:
        >>> import jaxrtp, pathlib
        >>> _ = pathlib.Path("trial.csv").write_text("dose;cured\\n1,5;no\\n2,5;yes\\n")
        >>> table = jaxrtp.read_table("trial.csv", "cured")
        >>> table.X["dose"].tolist(), table.y.tolist()
        ([1.5, 2.5], ['no', 'yes'])
    """
    options = Options(
        separator=separator, decimal=decimal, encoding=encoding, sheet=sheet, header=header
    )
    roles = Roles(
        label=None if label is None else str(label),
        categories=tuple(categories),
        id_column=id_column,
        keep=tuple(keep),
        drop=tuple(drop),
    )
    with filters_lock, naming(path):
        data = read_bytes(path)
        if labels is None and is_series_matrix(data):
            return series_from(data, roles, needs_label=bool(label))
    with filters_lock:
        return table_from(path, data, roles, options, labels, samples_in_columns)
