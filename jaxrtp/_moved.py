"""Finding a class by its name alone, wherever an earlier release kept it.

A pickle names the module of each class, and so does an installed `jaxrtp` command. Any module under
the folders of earlier releases therefore imports, and looks its names up here.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_OLD_MODULES = (
    *("_steps", "_functions", "_tools"),  # of 1.0 and 1.1
    *("_core", "_forest", "_limit", "_additive", "_process.misses", "_process.warp"),  # of 1.2
)
_PRIVATE = {
    "main": "._cli",
    "Calibration": "._models.forest.trees",
    "Cells": "._models.limit.cells",
    "Map": "._models.limit.kernel",
    "ResidualQuantiles": "._calibration.residuals",
    "Tree": "._models.additive.rounds",
    "Warp": "._data.warp",
    "Category": "._tables.categories",
    "Columns": "._files.version1",
    "Comparison": "._estimators.comparison",
    "Components": "._tables.components",
    "Encoding": "._tables.encoding",
    "Evaluation": "._models.splits",
    "RateErrors": "._estimators.offsets",
    "Scaling": "._tables.scaling",
    "Table": "._files.tables",
    "Tessellation": "._process.box",
    "Words": "._tables.words",
}


_RENAMED_CLASSES = {"Misses": "ResidualQuantiles"}
_RENAMED_FIELDS = {
    "Additive": {"misses": "residuals"},
    "Limit": {
        "misses": "residuals",
        "power": "inverse_temperature",
        "mean": "target_mean",
        "spread": "target_std",
        "log_evidence": "solved_log_evidence",
    },
    "ResidualQuantiles": {"shape": "quantiles"},
    "Warp": {"inverse": "inverse_std", "softened": "value_factor", "ranked": "rank_factor"},
}


def current_name(name: str) -> str:
    """Return today's name of a class."""
    return _RENAMED_CLASSES.get(name, name)


def current_fields(class_name: str, fields: dict[str, object]) -> dict[str, object]:
    """Give the fields of a class from a file or a pickle today's names."""
    renamed = _RENAMED_FIELDS.get(class_name, {})
    return {renamed.get(name, name): value for name, value in fields.items()}


def by_name(name: str) -> object:
    """Return what any release had under this name."""
    if name.startswith("_"):
        raise AttributeError(name)
    name = current_name(name)
    return getattr(importlib.import_module(_PRIVATE.get(name, "jaxrtp"), "jaxrtp"), name)


class _OldModules:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_old = any(f"{name}.".startswith(f"jaxrtp.{old}.") for old in _OLD_MODULES)
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = by_name


# It goes first, because an upgrade can leave the old folders behind with their bytecode.
sys.meta_path.insert(0, _OldModules())
