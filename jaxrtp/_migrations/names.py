"""Finding a class by its name alone, wherever an earlier release kept it.

A pickle names the module of each class. Any module of an earlier release therefore imports, and
looks its names up here.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

VERSION = 5
"""The format of today's files and pickles. `steps.py` leads to it from each earlier one."""

_OLD_MODULES = (
    *("_steps", "_functions", "_tools"),  # of 1.0 and 1.1
    *("_core", "_forest", "_limit", "_additive", "_process.misses", "_process.warp"),  # of 1.2
    *("_estimators.blends", "_estimators.forests", "_files.version1", "_models.splits"),  # of 1.3
)
_PRIVATE = {
    "Calibration": "._models.forest.trees",
    "Cells": "._models.limit.cells",
    "Map": "._models.limit.kernel",
    "ResidualQuantiles": "._calibration.residuals",
    "Tree": "._models.additive.rounds",
    "Warp": "._data.warp",
    "Category": "._tables.categories",
    "Columns": "._migrations.columns",
    "Comparison": "._estimators.comparison",
    "Components": "._tables.components",
    "Encoding": "._tables.encoding",
    "Evaluation": "._verbs.scoring",
    "RateErrors": "._estimators.offsets",
    "Scaling": "._tables.scaling",
    "Table": "._files.tables",
    "TableLayerwise": "._models.forest.defaults",
    "Tessellation": "._process.box",
    "Words": "._tables.words",
}


_RENAMED_CLASSES = {"Misses": "ResidualQuantiles"}


def current_name(name: str) -> str:
    """Return today's name of a class."""
    return _RENAMED_CLASSES.get(name, name)


def upgraded(class_name: str, state: dict[str, object], version: object) -> dict[str, object]:
    """Return an object's fields or attributes in today's format, given their version."""
    if version == VERSION:
        return state
    # The steps import the models, which import this module.
    return importlib.import_module("jaxrtp._migrations.steps").upgraded(class_name, state, version)


class Versioned:
    """A base for classes whose pickles say which format they are in."""

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_format": VERSION}

    def __setstate__(self, state: dict[str, object]) -> None:
        state = dict(state)
        version = state.pop("_format", 1)  # before version 5, pickles did not say
        vars(self).update(upgraded(type(self).__name__, state, version))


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
