"""The blend as a registered model."""

from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.blend.fitting import PARTS, fit_blend
from jaxrtp._models.interface import ModelKind, TableSize
from jaxrtp._models.registry import kind_named


def _memory_needed(size: TableSize) -> float:
    return sum(kind_named(name).memory_needed(size) for name in PARTS)


KIND = ModelKind(model=Blend, fit=fit_blend, memory_needed=_memory_needed)
