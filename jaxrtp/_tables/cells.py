"""Names and numbers as people type them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

MISSING = ["", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>", "?"]
MISSING += ["Null", "NaT"]
_ERROR_CELL = re.compile(
    r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|FIELD!|ERROR!)|Err:5\d\d"
)
_MIN_CODES, _MIN_CODE_SHARE = 3, 0.03
"""Among a column's distinct values, so many with letters make all of them codes."""

_MAX_CLAUSES = 100
"""Among so few labels, 1.1 and 1.10 are two classes."""

TRUTHS = {"true": "1", "false": "0"}
_MISSING_NUMBER = ["-", "--", ".", "–", "—", "none", "null", "na", "n/a", "nan"]

_GROUPED = {
    ".": r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?",
    ",": r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?",
}


def tidy(cell: object) -> str:
    """Trim a cell, close up its runs of white space, and compose its accents."""
    return unicodedata.normalize("NFC", " ".join(str(cell).replace("\u200b", "").split()))


def fold(name: object) -> str:
    """Return a tidy name without its letter case."""
    return tidy(name).casefold()


def plainly(text: str) -> str | Decimal:
    """Return a value without its letter case, accents and way of writing numbers."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not "\u0300" <= c <= "\u036f")
    text = TRUTHS.get(text.casefold(), text.casefold())
    return Decimal(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", text) else text


def find(name: str, names: list[str], what: str = "column", most: int = 20) -> int:
    """Return the place of a name, in any letter case if that leaves no doubt."""
    if name in names:
        return names.index(name)
    places = [i for i, other in enumerate(names) if fold(other) == fold(name)]
    if len(places) == 1:
        return places[0]
    close = [names[i] for i in places] or difflib.get_close_matches(name, names[:2000], 1)
    hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
    raise ValueError(f"there is no {what} {name!r}.{hint} There are: {listing(names, most)}.")


def listing(items: Iterable[object], most: int = 5) -> str:
    """Write the first few items for a message, and count the rest."""
    texts = [repr(item) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" * (len(texts) > most))


def coded(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's place in a list of tidy strings. An empty cell's string is ""."""
    codes, values = pd.factorize(column)
    texts = [tidy(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values]
    return codes, ["" if text in MISSING else text for text in [*texts, ""]]


def as_text(column: pd.Series) -> pd.Series:
    """Return tidy strings, with NaN for empty cells."""
    codes, texts = coded(column)
    kept = np.array([text or np.nan for text in texts], object)
    return pd.Series(kept[codes], column.index, object, column.name)


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """Tell a decimal comma from a decimal point, or refuse if the cells could have either."""
    marked = [cell for cell in map(_bare, cells) if re.fullmatch(r"[+-]?\d*[.,][\d.,eE+-]+", cell)]
    votes = {".": 0, ",": 0}
    doubtful = []
    for cell in marked:
        last = max(".,", key=cell.rfind)
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
            doubtful.append(cell)
        elif cell.count(last) == 1:
            votes[last] += 1
        elif re.fullmatch(_GROUPED["," if last == "." else "."], cell):
            votes["," if last == "." else "."] += 1
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    for cell in doubtful:
        if "," in cell or separator == ";":
            raise ValueError(
                f"{cell!r} could have a decimal mark or a thousands separator: "
                "give --decimal . or --decimal ,"
            )
    return "."


def has_dots_between_thousands(cells: Iterable[str]) -> bool:
    """Say whether a column has numbers such as 1.719 beside such as 999, and no other decimals."""
    cells = list(cells)
    if any(re.search(r"\.(\d\d?(?!\d)|\d{4})|(?<!\d)0\.|\d{4}", cell) for cell in cells):
        return False
    bare = [_bare(cell) for cell in cells if "." in cell or len(cell) > 2]
    n_grouped = sum(bool(re.fullmatch(_GROUPED[","], cell)) for cell in bare)
    n_hundreds = sum(bool(re.fullmatch(r"[+-]?[1-9]\d\d", cell)) for cell in bare)
    n_whole = sum(cell.lstrip("+-").isdigit() for cell in bare)
    return n_grouped > 0 and n_hundreds > 0 and n_grouped + n_whole > 0.9 * len(bare)


def are_codes(distinct: pd.Series, is_word: pd.Series) -> bool:
    """Say whether values are digits, with too many such as 471XX to be slips of typing."""
    n_codes = sum(bool(re.search(r"\d", w) and re.search(r"[^\W\d]", w)) for w in distinct[is_word])
    is_common = n_codes >= max(_MIN_CODES, _MIN_CODE_SHARE * len(distinct), is_word.sum() / 2)
    return is_common and all(map(str.isdigit, distinct[~is_word]))


def _bare(cell: str) -> str:
    """Drop a currency or percent sign and spaces between thousands, and spell the sign plainly."""
    cell = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").removeprefix("'")
    cell = re.sub(r"^([+-]?)[$€£¥]\s?|\s?[$€£¥]$", r"\1", re.sub(r"^\((.*)\)$", r"-\1", cell))
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", cell)


def _number(cell: str, decimal: str) -> float:
    """Read one cell, or return NaN."""
    cell, unit = _bare(cell), 1
    if cell.endswith("%"):
        cell, unit = cell[:-1].strip(), 100
    thousands = "," if decimal == "." else "."
    if re.fullmatch(_GROUPED[decimal], cell):
        cell = cell.replace(thousands, "")
    try:
        return np.nan if thousands in cell or "_" in cell else float(cell.replace(",", ".")) / unit
    except ValueError:
        return np.nan


def as_numbers(text: pd.Series, decimal: str) -> tuple[pd.Series, pd.Series]:
    """Return a text column's numbers, and which cells are neither numbers nor empty."""
    codes, distinct = pd.factorize(text)
    cells = np.append(np.asarray(distinct, object), "-")  # for the code of an empty cell, -1
    numbers = np.full(len(cells), np.nan)
    if decimal == ".":
        numbers[:] = pd.to_numeric(cells, errors="coerce")
    bad = np.isnan(numbers)
    for place in np.flatnonzero(bad):
        numbers[place] = _number(cells[place], decimal)
        bad[place] = np.isnan(numbers[place]) and cells[place].casefold() not in _MISSING_NUMBER
    return pd.Series(numbers[codes], text.index, name=text.name), pd.Series(bad[codes], text.index)


def refuse_cell(column: pd.Series, bad: pd.Series, rule: str) -> ValueError:
    """Return the error for the first bad cell. The index holds row numbers."""
    row = bad.idxmax()
    return ValueError(f"row {row}, column {column.name!r} holds {str(column[row])!r}, {rule}.")


def as_column(column: pd.Series, decimal: str, required: bool) -> pd.Series:
    """Return a column as numbers if it is numbers, and as text if it is mostly text."""
    if column.dtype.kind in "iuf":
        return column
    # A long file is parsed in parts, so one column can hold numbers and strings.
    parsed = column.map(lambda cell: type(cell) in (int, float), na_action="ignore").eq(True)
    text = as_text(column.mask(parsed))
    if required:
        text = text.map(lambda cell: TRUTHS.get(cell.lower(), cell), na_action="ignore")
    numbers, bad = as_numbers(text, decimal)
    numbers[parsed] = column[parsed].astype(float)
    if not bad.any():
        return numbers
    if required or numbers.notna().sum() > bad.sum():
        whole = as_text(column)
        distinct = whole.dropna().drop_duplicates()
        if not required and are_codes(distinct, bad[distinct.index]):
            return whole.astype("category")
        hint = "" if required else ". If the column is a category, give --category"
        if re.fullmatch(r"[+-]?\d*[.,]\d+", text[bad].iloc[0]):
            hint = ". If the decimal mark differs, give --decimal"
        raise refuse_cell(text, bad, f"which is not a number{hint}")
    return as_text(column)


def tidy_labels(column: pd.Series, decimal: str, notes: list[str]) -> pd.Series:
    """Return numbers if all labels are numbers, and otherwise text."""
    codes, distinct = pd.factorize(column)
    text = as_text(pd.Series([*distinct, ""], dtype=object))  # the last is for the code -1

    def by_row(values: pd.Series) -> pd.Series:
        return pd.Series(values.to_numpy()[codes], column.index, values.dtype, column.name)

    numbers, bad = as_numbers(text, decimal)
    if not bad.any() and numbers.notna().any():
        if np.isinf(numbers).any():
            raise refuse_cell(column, by_row(np.isinf(numbers)), "but a label must be finite")
        clauses = text[numbers % 1 > 0].drop_duplicates()
        is_few = len(distinct) <= min(_MAX_CLAUSES, len(column) / 2)
        if not (is_few and (twice := clauses[numbers[clauses.index].duplicated(False)]).size):
            return by_row(numbers)
        notes.append(f"The labels are read as text, so that these differ: {listing(twice)}.")
        return by_row(text)
    if numbers.nunique() > max(10, text[bad].nunique()):
        raise refuse_cell(column, by_row(bad), "but the other labels are numbers")
    return one_spelling(by_row(text), "Labels", notes)


def one_spelling(text: pd.Series, what: str, notes: list[str]) -> pd.Series:
    """Give texts that differ only in letter case their commonest spelling."""
    codes, distinct = pd.factorize(text)
    usual: dict[str, str] = {}
    commonest_first = distinct[np.argsort(-np.bincount(codes + 1)[1:], kind="stable")]
    spellings = {name: usual.setdefault(name.casefold(), name) for name in commonest_first}
    if changed := [f"{name} as {other}" for name, other in spellings.items() if name != other]:
        notes.append(f"{what} that differ only in letter case are read as one: {listing(changed)}.")
    kind = "category" if text.dtype == "category" else object
    return text.astype(object).map(spellings).astype(kind) if changed else text


def error_cells(data: bytes) -> list[str]:
    """Return the kinds of spreadsheet error, such as #DIV/0!, that a text may hold."""
    marked = b"#" in data or b"Err:" in data
    return sorted({match[0] for match in _ERROR_CELL.finditer(data.decode())}) if marked else []
