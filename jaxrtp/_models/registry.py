"""The models by name. The command line reads the names without importing JAX."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxrtp._models.interface import ModelKind, Part

MODEL_NAMES = ["forest", "additive", "limit", "bart", "blend"]
"""To register a model, add the name of its folder, whose `kind.py` must define `KIND`."""


def kind_named(name: str) -> "ModelKind":
    """Return what the rest of the package needs to know of a registered model."""
    return importlib.import_module(f"jaxrtp._models.{name}.kind").KIND


def part_names() -> tuple[str, ...]:
    """Return the models that can be parts of a blend."""
    return tuple(name for name in MODEL_NAMES if kind_named(name).part is not None)


def part_named(name: str) -> "Part":
    """Return how a registered model serves in a blend."""
    part = kind_named(name).part
    assert part is not None
    return part
