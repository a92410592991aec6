"""Bytes in and out: bounded decompression, text encodings and atomic writes."""

import contextlib
import functools
import gzip
import io
import lzma
import math
import os
import secrets
import stat
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import charset_normalizer

PathLike = str | os.PathLike[str]

MAX_BYTES = 8_000_000_000
"""No larger file is read, packed or not."""
FREE_BYTES, MAX_RATIO = 250_000_000, 200
"""A file may unpack to so many bytes, plus so many times its own size."""
ZIP_DAMAGE = zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, RuntimeError, OSError

_OWNER_ALONE, _USUAL_MODE = 0o600, 0o666
"""The umask narrows the second."""

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
"""Those that are detected."""


def check_unpacked_size(n_bytes: int, n_packed: int) -> None:
    """Refuse a file that unpacks to far more than real data does."""
    limit = min(MAX_BYTES, FREE_BYTES + MAX_RATIO * n_packed)
    if n_bytes > limit:
        raise ValueError(
            f"it unpacks to more than {limit / 10**6:,.0f} MB, the limit for a file of its size "
            f"({FREE_BYTES // 10**6} MB plus {MAX_RATIO} times that size, and at most "
            f"{MAX_BYTES // 10**9} GB)."
        )


def check_archive_size(archive: zipfile.ZipFile, n_packed: int) -> None:
    """Refuse an archive that declares too much. `zipfile` never yields more than that."""
    check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), n_packed)


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put a file's name in front of the errors that reading it raises."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    """Read a file, and unpack it if it is gzipped, whatever its name."""
    if (size := os.stat(path).st_size) > MAX_BYTES:
        raise ValueError(
            f"it has {size / 10**9:,.1f} GB, and the limit is {MAX_BYTES // 10**9} GB."
        )
    return unpacked(Path(path).read_bytes())


def unpacked(data: bytes) -> bytes:
    """Return gzipped bytes unpacked, and others as they are."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    parts, size = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while part := stream.read(2**24):
                parts.append(part)
                size += len(part)
                check_unpacked_size(size, len(data))
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ValueError("this gzip file is cut off or damaged.") from None
    return b"".join(parts)


def decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text of a file. With no encoding, it is detected."""
    if encoding is not None:
        try:
            return data.decode(encoding)
        except LookupError:
            raise ValueError(f"{encoding!r} is not a known encoding.") from None
    # A table of numbers and signs is no prose, so no amount of "mess" rules an encoding out.
    match = charset_normalizer.from_bytes(data, threshold=math.inf, cp_isolation=_ENCODINGS).best()
    if match is None:
        raise ValueError("this is not text in UTF-8, -16, -32 or Windows-1252: give --encoding.")
    if match.encoding == "cp1252" and not data.isascii():
        notes.append("The file is read as Windows-1252. If names look wrong, give --encoding.")
    return str(match)


def as_lines(text: str, lone_return: str = "\n") -> bytes:
    """Return text as UTF-8 in its composed form, with lines that end in a line feed."""
    data = unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
        data = data.replace(b"\r", lone_return.encode() if data.count(b"\n") > 1 else b"\n")
    data = data.rstrip(b"\x1a\0")  # old programs mark the end of a file
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"line {line} holds a NUL byte: the file is damaged, or is not text.")
    return data


def check_destination(path: PathLike) -> None:
    """Refuse an output that cannot be written, before the work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")


@contextlib.contextmanager
def replacing(path: PathLike, is_private: bool = False) -> Iterator[IO[bytes]]:
    """Write beside a file, and take its place only when all is written.

    A private file is its owner's alone. Any other keeps the access of the file that it replaces,
    and until then is private too.
    """
    check_destination(path)
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    mode = _OWNER_ALONE if is_private or target.exists() else _USUAL_MODE
    try:
        with open(draft, "xb", opener=functools.partial(os.open, mode=mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            old = target.stat()
            # The group's access must not pass to another group.
            kept = ~0 if old.st_gid == draft.stat().st_gid else ~stat.S_IRWXG
            draft.chmod(stat.S_IMODE(old.st_mode) & (_OWNER_ALONE if is_private else kept))
        os.replace(draft, target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
