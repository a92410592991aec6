"""What all the pictures share."""

from types import ModuleType

from matplotlib.axes import Axes

THIN_LINE, FAINT = 0.6, 0.2
"""In points, and as an opacity."""


def load_pyplot() -> ModuleType:
    """Import pyplot, which chooses a backend, only once a new figure is needed."""
    from matplotlib import pyplot

    return pyplot


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the axes, or else those of a new figure."""
    return load_pyplot().subplots(layout="constrained")[1] if ax is None else ax
