"""Fetching GEO series into a cache."""

import http.client
import os
import re
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxrtp._files.geo import is_series_matrix, read_series_matrix
from jaxrtp._files.streams import MAX_BYTES, PathLike, replacing, unpacked
from jaxrtp._files.tables import Table
from jaxrtp._runtime.cache import cache_folder
from jaxrtp._tables.cells import listing

GEO = "https://ftp.ncbi.nlm.nih.gov/geo/series"
ACCESSION = re.compile(r"(GSE\d+)(-GPL\d+)?", re.IGNORECASE)
_FIRST_PAUSE = 0.5
"""In seconds, before a second attempt. It doubles with each further one."""


class _PaperSet(NamedTuple):
    accessions: tuple[str, ...]
    label: str | None
    title_pattern: str | None
    counts: dict[str, int]


_DIAGNOSIS = "_(Scz|Control)_"
_SHARED_DONORS = (
    "SCZ93 is two brain regions of largely the same donors, so a random split can put one person "
    "on both sides, which flatters any model."
)
PAPER_SETS = {
    "GL85": _PaperSet(("GSE4412-GPL96",), "grade", None, {"III": 26, "IV": 59}),
    "SCZ42": _PaperSet(("GSE21935",), None, _DIAGNOSIS, {"Scz": 23, "Control": 19}),
    "SCZ51": _PaperSet(("GSE17612",), None, _DIAGNOSIS, {"Scz": 28, "Control": 23}),
    "SCZ93": _PaperSet(("GSE21935", "GSE17612"), None, _DIAGNOSIS, {"Scz": 51, "Control": 42}),
}


def fetch_geo(
    accession: str,
    label: str | None = None,
    *,
    title_pattern: str | None = None,
    channel: int | None = None,
    log2: bool = False,
    cache: PathLike | None = None,
    timeout: float = 60.0,
    retries: int = 3,
) -> Table:
    """Download a GEO series matrix once, and read it with a row for each sample.

    Args:
        accession: Such as "GSE21935", or "GSE4412-GPL96" for one platform of several.
        label: The characteristic that holds the labels, such as "grade".
        title_pattern: In place of `label`, a regular expression to find in each sample's title.
        channel: 1 or 2, if both channels of a two-channel series have the characteristic.
        log2: Whether to take base-2 logarithms.
        cache: The folder for downloads. None means jaxrtp's cache.
        timeout: Seconds to wait for the server to send anything.
        retries: Further attempts after a transfer fails.

    Returns:
        A table with the (n_samples, n_probes) frame `X`, the series `y` and `ids`, and `notes`.

    Raises:
        FileNotFoundError: If GEO has no single matrix for the accession.
        ConnectionError: If every attempt fails.
        ValueError: If the accession is malformed, or the samples have no such label.

    Example:
        >>> from jaxrtp import datasets
        >>> table = datasets.fetch_geo("GSE4412-GPL96", "grade")  # doctest: +SKIP
    """
    path = download(accession, cache, timeout, retries)
    return read_series_matrix(path, label, title_pattern=title_pattern, channel=channel, log2=log2)


def fetch_paper_set(
    name: str,
    *,
    log2: bool = False,
    cache: PathLike | None = None,
    timeout: float = 60.0,
    retries: int = 3,
) -> Table:
    """Download one of the paper's gene expression sets, and check its class counts.

    Probes with an empty cell are left out. SCZ93 joins SCZ42 and SCZ51, which are two brain regions
    of largely the same donors, so a random split of it can put one person on both sides.

    Args:
        name: "GL85", "SCZ42", "SCZ51" or "SCZ93".
        log2: Whether to take base-2 logarithms. Otherwise values are as GEO holds them.
        cache: The folder for downloads. None means jaxrtp's cache.
        timeout: Seconds to wait for the server to send anything.
        retries: Further attempts after a transfer fails.

    Returns:
        A table with the (n_samples, n_probes) frame `X`, the series `y` and `ids`, and `notes`.

    Raises:
        ConnectionError: If every attempt fails.
        ValueError: If the name is unknown, or the classes are not the paper's.

    Example:
        >>> from jaxrtp import datasets
        >>> table = datasets.fetch_paper_set("GL85")  # doctest: +SKIP
    """
    if name.upper() not in PAPER_SETS:
        raise ValueError(f"There is no data set {name!r}. There are: {listing(PAPER_SETS)}.")
    accessions, label, pattern, counts = PAPER_SETS[name.upper()]
    paths = [download(accession, cache, timeout, retries) for accession in accessions]
    parts = [read_series_matrix(path, label, title_pattern=pattern, log2=log2) for path in paths]
    X, y, ids = (
        pd.concat([getattr(part, field) for part in parts], join="inner", ignore_index=True)
        for field in ("X", "y", "ids")
    )
    y = y.map(lambda value: {3: "III", 4: "IV"}.get(value, value))
    if (actual := y.value_counts(dropna=False).to_dict()) != counts:
        raise ValueError(f"{name} should have the classes {counts}, but {paths[0]} gives {actual}.")
    whole = X.dropna(axis=1)
    lost = max(part.X.shape[1] for part in parts) - whole.shape[1]
    pairs = zip(accessions, parts, strict=True)
    notes = [f"{accession}: {note}" for accession, part in pairs for note in part.notes]
    notes += [f"{lost:,} probes with empty cells are left out."] * (lost > 0)
    return Table(whole, y, ids, notes + [_SHARED_DONORS] * (len(parts) > 1))


def download(
    accession: str, cache: PathLike | None = None, timeout: float = 60.0, retries: int = 3
) -> Path:
    """Return the file of a series matrix, which is fetched unless the cache has it."""
    if not (parsed := ACCESSION.fullmatch(accession.upper())):
        raise ValueError(f"{accession!r} is not a GEO series such as GSE21935 or GSE4412-GPL96.")
    name, series = f"{parsed[0]}_series_matrix.txt.gz", parsed[1]
    path = Path(cache_folder() / "geo" if cache is None else cache) / name
    if path.exists():
        return path
    root = os.environ.get("JAXRTP_GEO_URL", GEO).rstrip("/")
    folder = f"{root}/GSE{series[3:-3]}nnn/{series}/matrix/"
    for attempt in range(max(retries, 0) + 1):
        time.sleep(_FIRST_PAUSE * (2**attempt - 1))
        try:
            data = _get(folder + name, timeout)
            if not is_series_matrix(unpacked(data)):
                raise ValueError("the reply is not a series matrix.")
        except (OSError, ValueError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code == 404:
                raise FileNotFoundError(_explain_absence(parsed[0], folder, timeout)) from None
            failure = "the transfer was cut off" if hasattr(error, "partial") else str(error)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as stream:
                stream.write(data)
            return path
    raise ConnectionError(
        f"Could not download {folder + name} in {attempt + 1} attempts: {failure.rstrip('.')}. "
        f"You can fetch it yourself and save it as {path}."
    )


def _get(url: str, timeout: float) -> bytes:
    with urllib.request.urlopen(url, timeout=timeout) as reply:
        data = bytearray()
        while part := reply.read(2**20):
            data += part
            if len(data) > MAX_BYTES:
                raise ValueError("the reply is too large.")
        if reply.length:
            raise http.client.IncompleteRead(b"")
    return bytes(data)


def _explain_absence(accession: str, folder: str, timeout: float) -> str:
    try:
        page = _get(folder, timeout).decode(errors="replace")
    except (OSError, ValueError, http.client.HTTPException):
        page = ""
    if files := sorted(set(re.findall(r"(GSE\d+(?:-GPL\d+)?)_series_matrix", page))):
        return f"GEO has no single matrix for {accession}. Name one of: {listing(files, 20)}."
    return f"GEO has no series matrix for {accession} at {folder}: check the accession."
