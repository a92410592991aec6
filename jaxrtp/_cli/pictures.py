"""The pictures that commands write. matplotlib is imported only if one is asked for."""

import importlib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from sklearn import metrics

from jaxrtp._cli import say
from jaxrtp._cli.inputs import check_output
from jaxrtp._files.streams import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxrtp._estimators.metrics import Judged


class Picture(NamedTuple):
    """A file to draw in."""

    path: str

    @staticmethod
    def checked(options: Namespace, flag: str) -> "Picture | None":
        """Return the picture that an option names, having checked all that it needs."""
        if (path := getattr(options, flag)) is None:
            return None
        importlib.import_module("jaxrtp.plot")
        check_output(path, options.file, options.labels)
        if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"--{flag} takes a .png, .pdf, .svg or .jpg file, not {path}.")
        return Picture(path)

    def write(
        self, draw: Callable[[ModuleType, "Axes"], object], size: tuple[float, float] = (8, 4)
    ) -> None:
        """Call `draw(jaxrtp.plot, axes)` on a figure of so many inches, and save it."""
        figure = importlib.import_module("matplotlib.figure").Figure(size, layout="constrained")
        draw(importlib.import_module("jaxrtp.plot"), figure.subplots())
        with replacing(self.path) as stream:
            figure.savefig(stream, format=Path(self.path).suffix[1:].lower(), dpi=150)
        say(f"Saved {self.path}.")


def draw_roc(ax: "Axes", judged: "Judged", classes: np.ndarray) -> None:
    """Draw each class against the rest; or of two, the second."""
    from jaxrtp.plot._style import as_text

    assert judged.ranks is not None
    for code in np.unique(judged.y)[-1:] if len(classes) == 2 else np.unique(judged.y):
        false, true, _ = metrics.roc_curve(judged.y == code, judged.ranks[:, code])
        ax.plot(false, true, label=f"{as_text(classes[code])}: AUC {metrics.auc(false, true):.3f}")
    ax.plot([0, 1], [0, 1], ":", color="0.5")
    ax.set(xlabel="False positive rate", ylabel="True positive rate", aspect=1)
    ax.set_title(f"{len(judged.y):,} held-out predictions", fontsize="medium")
    ax.legend(loc="lower right")


def draw_ranks(ax: "Axes", table: pd.DataFrame) -> None:
    """Draw importances with their standard deviations, in a colour for each direction."""
    from jaxrtp.plot._style import as_text

    table = table.fillna({"sd": 0}).assign(place=-np.arange(len(table)))
    for direction, rows in table.groupby("direction"):
        label = as_text(direction or "no direction")
        ax.barh(rows.place, rows.importance, xerr=rows.sd, ecolor="0.4", label=label)
    ax.set_yticks(table.place, map(as_text, table.index))
    ax.set(xlabel="Share of the importance, ± its standard deviation over the fits", xlim=0)
    ax.legend(loc="lower right")
