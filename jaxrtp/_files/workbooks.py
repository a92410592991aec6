"""A sheet of an xlsx workbook, as text."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxrtp._files.streams import ZIP_DAMAGE, check_archive_size, check_unpacked_size
from jaxrtp._runtime.warning_filters import filtering_warnings
from jaxrtp._tables.cells import listing

_DAMAGE = (*ZIP_DAMAGE, LookupError, SyntaxError, TypeError, AttributeError, OverflowError)
_BARE_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)

_MAX_ROWS = 2**20  # Excel's own limit


if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def workbook_as_text(data: bytes, sheet: str | None, notes: list[str]) -> bytes:
    """Return a sheet as tab-separated text, so that one reader serves both."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError("reading xlsx needs openpyxl: install jaxrtp's xlsx extra.") from None
    text = io.StringIO()
    try:
        check_archive_size(archive := zipfile.ZipFile(io.BytesIO(data)), len(data))
        with filtering_warnings():  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            if sheet is None:
                filled = [name for name, page in sheets.items() if _has_table(page)] or [*sheets]
                sheet = filled[0]
                if len(filled) > 1:
                    notes.append(f"Reading sheet {sheet!r} of {listing(filled)}; see --sheet.")
            if sheet not in sheets:
                raise ValueError(f"there is no sheet {sheet!r}. There are: {listing(sheets, 20)}.")
            _require_values(archive.read(sheets[sheet]._worksheet_path))
            rows = [_filled(row) for row in _rows(sheets[sheet], _MAX_ROWS)]
    except _DAMAGE:
        raise ValueError("this zip file is damaged, or is not an xlsx workbook.") from None
    # A stray cell far from the table must not make a grid of all that lies between.
    used = sorted(set().union(*rows))
    n_letters = sum(len(cell) for row in rows for cell in row.values() if isinstance(cell, str))
    check_unpacked_size(len(used) * sum(map(bool, rows)) + n_letters, len(data))
    lines = ([row.get(place) for place in used] if row else [] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return text.getvalue().encode()


def _require_values(sheet: bytes) -> None:
    """Refuse a formula whose value was never stored, since it would be read as an empty cell."""
    if b"<f" in sheet and (cell := _BARE_FORMULA.search(sheet)):
        raise ValueError(
            f"cell {cell[1].decode()} holds a formula with no stored value. Open the workbook in a "
            "spreadsheet program, and save it again."
        )


def _rows(page: "Worksheet", most: int) -> Iterator[tuple[object, ...]]:
    page.reset_dimensions()
    return itertools.islice(page.iter_rows(values_only=True), most)


def _filled(row: tuple[object, ...]) -> dict[int, object]:
    return {
        place: cell
        for place, cell in enumerate(row)
        if cell is not None and str(cell).strip("\u200b \t\n\xa0")
    }


def _has_table(page: "Worksheet") -> bool:
    return sum(len(_filled(row)) > 1 for row in _rows(page, 100)) > 1
