"""Pictures, with matplotlib. Each function draws on the axes it is given, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError("Plots need matplotlib: install jaxrtp's plot extra.") from None

from jaxrtp.plot._charts import (
    accuracy_by_cuts,
    diagnostics,
    explanation,
    importances,
    scores,
    trace,
)
from jaxrtp.plot._plane import decision_surface, slices, tessellation

__all__ = [
    "accuracy_by_cuts",
    "decision_surface",
    "diagnostics",
    "explanation",
    "importances",
    "scores",
    "slices",
    "tessellation",
    "trace",
]
