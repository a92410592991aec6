"""The blend as a registered model."""

from collections.abc import Mapping

from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.blend.fitting import fit_blend
from jaxrtp._models.blend.parts import check_parts, parts_to_fit
from jaxrtp._models.interface import ModelKind, PartSettings, TableSize
from jaxrtp._models.registry import kind_named
from jaxrtp._numerics.types import PyTree


def _memory_needed(size: TableSize, options: Mapping[str, PyTree]) -> float:
    settings = PartSettings(options=options.get("options") or {})
    names = parts_to_fit(check_parts(options.get("parts"), settings), size, settings)
    return sum(kind_named(name).memory_needed(size, {}) for name in names)


KIND = ModelKind(model=Blend, fit=fit_blend, memory_needed=_memory_needed, takes_memory=True)
