"""What all the pictures share."""

from types import ModuleType

from matplotlib.axes import Axes

from jaxrtp._runtime.text import printable

THIN_LINE, FAINT = 0.6, 0.2
"""In points, and as an opacity."""


def load_pyplot() -> ModuleType:
    """Import pyplot, which chooses a backend, only once a new figure is needed."""
    from matplotlib import pyplot

    return pyplot


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the axes, or else those of a new figure."""
    return load_pyplot().subplots(layout="constrained")[1] if ax is None else ax


def as_text(value: object) -> str:
    """Return a user's text as matplotlib must be given it, to draw it as it is."""
    text = printable(value).replace("$", r"\$")
    # A legend skips a label that begins with an underscore, and a space hides that.
    return f" {text}" if text.startswith("_") else text
