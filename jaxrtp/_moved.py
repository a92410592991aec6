"""Finding a class by its name alone, wherever an earlier release kept it.

A pickle names the module of each class, and so does an installed `jaxrtp` command. Any module under
the folders of 1.0 and 1.1 therefore imports, and looks its names up here.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_OLD_FOLDERS = "jaxrtp._steps", "jaxrtp._functions", "jaxrtp._tools"
_PRIVATE = {
    "main": "._cli",
    "Calibration": "._forest.forest",
    "Cells": "._limit.cells",
    "Map": "._limit.limit",
    "Misses": "._process.misses",
    "Tree": "._additive.rounds",
    "Warp": "._process.warp",
    "Category": "._tables.categories",
    "Columns": "._files.version1",
    "Comparison": "._estimators.comparison",
    "Components": "._tables.components",
    "Encoding": "._tables.encoding",
    "Evaluation": "._forest.evaluation",
    "Scaling": "._tables.scaling",
    "Table": "._files.tables",
    "Tessellation": "._process.box",
}


def by_name(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(importlib.import_module(_PRIVATE.get(name, "jaxrtp"), "jaxrtp"), name)


class _OldModules:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_old = ".".join(name.split(".")[:2]) in _OLD_FOLDERS
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = by_name


# It goes first, because an upgrade can leave the old folders behind with their bytecode.
sys.meta_path.insert(0, _OldModules())
