"""Figures 1 to 4 and Table 1 of Ge et al. (2019)."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import jaxrtp
from jaxrtp import datasets, plot


def save(figure: Figure, name: str, options: Namespace) -> None:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / f"{name}.png", dpi=100)
    print(f"Saved {options.output / name}.png")


def figure1(options: Namespace) -> None:
    """Slices of a uRTP draw in four dimensions."""
    draw = jaxrtp.sample_box(jax.random.key(0), [-1] * 4, [1] * 4, max_cuts=80)
    figure = Figure((9, 3.6), layout="constrained")
    for ax, w in zip(
        figure.subplots(1, 3, subplot_kw={"projection": "3d"}), (-1, 0, 1), strict=True
    ):
        plot.slices(draw, [w], ax=ax)
    save(figure, "figure1", options)


def figure2(options: Namespace) -> None:
    """Weighted draws, with weights 14 and 1."""
    figure = Figure((9, 2), layout="constrained")
    processes = {"wuRTP": (jaxrtp.Uniform, 25.0), "wMRTP": (jaxrtp.Mondrian, 1.5)}
    for ax, (name, (kind, budget)) in zip(figure.subplots(1, 2), processes.items(), strict=True):
        box, measure = ([-1, -1 / 3], [1, 1 / 3]), kind([14, 1])
        draw = jaxrtp.sample_box(jax.random.key(0), *box, measure=measure, budget=budget)
        plot.tessellation(draw, ax=ax).set_title(name)
    save(figure, "figure2", options)


def figure3(options: Namespace) -> None:
    """The Mondrian cube: percent correct by cuts, with 10 trees."""
    X, y = datasets.mondrian_cube()
    masks = jaxrtp.random_splits(len(y), options.splits or 50)

    def curve(split: int, measure: Any) -> np.ndarray:
        train, model = masks[split], {"likelihood": jaxrtp.Categorical(2), "measure": measure}
        forest = jaxrtp.fit(
            jax.random.key(split), X[train], y[train], n_trees=10, max_cuts=115, **model
        )
        return (
            np.asarray(jaxrtp.predict_by_cuts(forest, X[~train], range(116))) == y[~train]
        ).mean(1)

    measures = {"uRTP": jaxrtp.Uniform(), "MRTP": jaxrtp.Mondrian()}
    curves = {
        name: np.array([curve(s, m) for s in range(len(masks))]) for name, m in measures.items()
    }
    others = {
        "SVM": SVC(),
        "DT": DecisionTreeClassifier(random_state=0),
        "LR": LogisticRegression(),
    }
    baselines = jaxrtp.compare(X, y, masks, methods=others).scores.mean()
    cuts = (1, 2, 5, 10, 25, 50, 115)
    common.show({name: {k: 100 * c[:, k].mean() for k in cuts} for name, c in curves.items()}, 1)
    print((100 * baselines).round(1).to_string())

    figure = Figure((9, 3.6), layout="constrained")
    view = figure.add_subplot(1, 2, 1, projection="3d")
    view.scatter(*X.T, c=np.where(y, "C1", "C0"), s=2)
    view.set_box_aspect((1, 1, 1), zoom=0.9)
    view.locator_params(nbins=3)
    plot.accuracy_by_cuts(curves, baselines.to_dict(), ax=figure.add_subplot(1, 2, 2)).set_ylim(
        70, 100
    )
    save(figure, "figure3", options)


def table1(options: Namespace) -> None:
    """Table 1, and the box plots of Figure 4, for each gene set given."""
    for source in options.genes or [None]:
        if source is None:
            name, (X, y) = "GL85", common.load("gl85", options.data)
        else:
            path, _, label = source.partition("=")
            table = jaxrtp.read_table(path, label) if label else datasets.fetch_paper_set(path)
            name, X, y = Path(path).name.split(".")[0], table.X, table.y
        n_splits = options.splits or 200
        result = jaxrtp.compare(X, y, n_splits, pca="all")
        signs = {other: f"{result.sign_test('wuRTF', other):.1g}" for other in result.scores}
        print(f"{name}\n{result}\nThe sign test of the wuRTF against each: {signs}")
        print(jaxrtp.compare(X, y, n_splits, methods=["wuRTF", "wMRTF"], pca="split"))
        print(jaxrtp.compare(X, y, n_splits, methods=["LR", "RF"]))
        figure = Figure((9, 3.4), layout="constrained")
        plot.scores(result, ax=figure.subplots())
        save(figure, f"figure4-{name}", options)


if __name__ == "__main__":
    common.main(
        __doc__,
        figure1,
        figure2,
        figure3,
        table1,
        genes={
            "action": "append",
            "help": "FILE=LABEL, or GL85, SCZ42, SCZ51 or SCZ93 (whose halves share donors)",
        },
        splits={"type": int, "help": "default: the paper's 50 and 200"},
        output={"type": Path, "default": Path("figures"), "help": "default: figures"},
    )
