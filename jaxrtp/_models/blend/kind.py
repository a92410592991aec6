"""The blend as a registered model."""

from collections.abc import Mapping

from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.blend.fitting import PARTS, check_parts, fit_blend
from jaxrtp._models.interface import ModelKind, PartSettings, TableSize
from jaxrtp._models.registry import kind_named
from jaxrtp._numerics.types import PyTree


def _memory_needed(size: TableSize, options: Mapping[str, PyTree]) -> float:
    names = check_parts(options.get("parts", PARTS), PartSettings())
    return sum(kind_named(name).memory_needed(size, {}) for name in names)


KIND = ModelKind(model=Blend, fit=fit_blend, memory_needed=_memory_needed, takes_memory=True)
