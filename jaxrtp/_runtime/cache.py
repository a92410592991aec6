"""Compiled programs on disk.

JAX's own cache finds a program by its lowered text, so each new process still traces it. This one
finds it by jaxrtp's source and the shapes of the arguments, and skips that too.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import secrets
import types
from collections.abc import Hashable
from pathlib import Path

import jax
import platformdirs
from jax.experimental import serialize_executable

from jaxrtp._numerics.types import Device
from jaxrtp._runtime.source import SOURCE, source_digest

_folder: Path | None = None
_DIGEST_BYTES = 32
MAX_BYTES = 2**29
"""Beyond this, the programs that have gone longest unused are deleted."""


def cache_folder() -> Path:
    """Return the folder for compiled programs and downloads."""
    return Path(os.environ.get("JAXRTP_CACHE") or platformdirs.user_cache_dir("jaxrtp"))


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later processes start at once.

    It changes no JAX setting. A damaged or read-only folder costs time, and nothing else. The files
    hold code, so use a folder that only you can write to. They are kept under 512 MiB.

    Args:
        folder: None means `compiled` in `JAXRTP_CACHE`, or else in the user's cache folder.

    Example:
        >>> import jaxrtp, tempfile
        >>> jaxrtp.enable_cache(tempfile.mkdtemp())
    """
    global _folder
    _folder = (cache_folder() / "compiled" if folder is None else Path(folder)).expanduser()
    _folder = _folder.absolute()


@functools.cache
def _environment() -> str:
    """Describe all that a program depends on besides its arguments and its device."""
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jax.lib.__version__, platform.python_version()
    return repr((SOURCE, processor, versions, os.environ.get("XLA_FLAGS")))


def _is_ours(part: object) -> bool:
    """Say whether no code from outside the package can shape the program."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        kind = (part.node_data() or (tuple,))[0]
        return _is_ours(kind) and all(map(_is_ours, part.children()))
    if isinstance(part, tuple):
        return all(map(_is_ours, part))
    kind = part if isinstance(part, type | types.FunctionType) else type(part)
    inner = () if kind is part or not hasattr(part, "__dict__") else tuple(vars(part).values())
    is_known = kind.__module__.partition(".")[0] in ("jaxrtp", "builtins", "jaxlib", "numpy")
    return is_known and _is_ours(inner)


def entry_for(name: str, identity: tuple[Hashable, ...], devices: list[Device]) -> Path | None:
    """Return the file of a program, or None if it is not to be kept."""
    # What JAX's own cache has loaded cannot be written out again.
    in_use = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if _folder is None or in_use or len(devices) > 1 or not _is_ours(identity):
        return None
    if source_digest() != SOURCE:  # after an upgrade, this process may hold modules of both
        return None
    device = devices[0].id, devices[0].device_kind, devices[0].client.platform_version
    text = re.sub(r" at 0x\w+", "", repr((_environment(), name, identity, device)))
    return _folder / hashlib.sha256(text.encode()).hexdigest()


def read(path: Path, devices: list[Device]) -> jax.stages.Compiled | None:
    """Load a program, or return None if its file is absent or damaged."""
    try:
        data = path.read_bytes()
        if _checksum(path, data[_DIGEST_BYTES:]) != data[:_DIGEST_BYTES]:
            return None
        executable, in_tree, out_tree = pickle.loads(data[_DIGEST_BYTES:])
        with contextlib.suppress(OSError):
            path.touch()
        _set_up_lapack()
        return serialize_executable.deserialize_and_load(
            executable, in_tree, out_tree, devices[0].client, devices
        )
    except Exception:  # whatever is wrong with it, compiling is the remedy
        return None


@functools.cache
def _set_up_lapack() -> None:
    """Have jaxlib find LAPACK, which it does only when it lowers a call (JAX issue 28908).

    A program from disk was never lowered in this process, and would call a null pointer.
    """
    matrix = jax.ShapeDtypeStruct((1, 1), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def write(path: Path, compiled: jax.stages.Compiled) -> None:
    """Store a program atomically. A failure is ignored."""
    draft = path.with_suffix(f".{secrets.token_hex(4)}")
    with contextlib.suppress(Exception):
        data = pickle.dumps(serialize_executable.serialize(compiled))
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_checksum(path, data) + data)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    """Delete the programs that have gone longest unused, and no other file of the folder."""
    ours = (path for path in folder.iterdir() if re.fullmatch("[0-9a-f]{64}", path.name))
    total = 0
    for path in sorted(ours, key=lambda path: -path.stat().st_mtime):
        if (total := total + path.stat().st_size) > MAX_BYTES:
            path.unlink()


def _checksum(path: Path, data: bytes) -> bytes:
    """Return a digest that ties a file's contents to its name."""
    return hashlib.sha256(path.name.encode() + data).digest()
