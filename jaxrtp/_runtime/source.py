"""A digest of the package's source, taken when it is imported."""

import hashlib
from pathlib import Path


def source_digest() -> str:
    """Return a hash of all the package's modules, as they are on disk now."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


SOURCE = source_digest()
