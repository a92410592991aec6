"""Random tessellation forests (Ge, Wang, Teh, Wang and Elliott, NeurIPS 2019) in JAX.

Names are imported on first use, so `import jaxrtp` loads neither JAX nor scikit-learn.
"""

import importlib

import lazy_loader

from jaxrtp._migrations import names as _names  # noqa: F401  (pickles name old modules)
from jaxrtp._runtime import forks as _forks  # noqa: F401  (it must see any later fork)
from jaxrtp._runtime import source as _source  # noqa: F401  (and any later upgrade)
from jaxrtp._version import __version__ as __version__

_public, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")


def __getattr__(name: str) -> object:
    if name in ("datasets", "plot"):
        return importlib.import_module(f"jaxrtp.{name}")
    return globals().setdefault(name, _public(name))


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "plot"]
