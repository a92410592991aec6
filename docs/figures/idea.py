"""Draw the figures of docs/idea.md and of the README, beside this script."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxrtp

KEY, GAUSSIAN, SIDE = jax.random.key(3), jaxrtp.Gaussian(), 160
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (300, 2))
X = X[np.hypot(X[:, 0] - 1, X[:, 1] + 1) > 0.9]  # one corner has no rows
Y = np.sin(3 * X[:, 0] + 2.5 * X[:, 1] ** 2 + X[:, 1]) + 0.15 * RNG.normal(size=len(X))
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2), -1).reshape(-1, 2)
COLOURS = {"cmap": "RdBu_r", "vmin": -1.4, "vmax": 1.4}


def panels(count: int) -> list[Axes]:
    axes = Figure((2.3 * count, 2.55), layout="constrained").subplots(1, count)
    for ax in axes:
        ax.set(xticks=[], yticks=[], xlim=(-1, 1), ylim=(-1, 1), aspect=1)
    return list(axes)


def show(ax: Axes, title: str, values: object = None, rows: bool = True, **colours: object) -> None:
    if values is not None:
        image = np.reshape(values, (SIDE, SIDE))
        ax.imshow(image, origin="lower", extent=(-1, 1, -1, 1), **(colours or COLOURS))
    if rows:
        ax.scatter(*X.T, c=Y, s=9, edgecolors="0.25", linewidths=0.3, **COLOURS)
    ax.set_title(title, fontsize=10)


def save(axes: list[Axes], name: str) -> None:
    axes[0].figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)


def forest(n_trees: int, max_cuts: int) -> jax.Array:
    model = jaxrtp.fit(KEY, X, Y, likelihood=GAUSSIAN, n_trees=n_trees, max_cuts=60)
    return jaxrtp.predict_by_cuts(model, GRID, [max_cuts])[0]


def boosted(n_rounds: int) -> jax.Array:
    options = {"n_rounds": n_rounds, "depth": 2, "learning_rate": 0.6}
    return jaxrtp.predict(jaxrtp.fit_additive(KEY, X, Y, likelihood=GAUSSIAN, **options), GRID)


def main() -> None:
    limit = jaxrtp.fit_limit(KEY, X, Y, likelihood=GAUSSIAN)
    axes = panels(3)
    show(axes[0], "The rows")
    show(axes[1], "One cut", forest(1, 1))
    show(axes[2], "Three cuts", forest(1, 3))
    save(axes, "cut")

    axes = panels(3)
    for ax, (name, measure, budget) in zip(
        axes,
        [("Uniform", jaxrtp.Uniform(), 6.0), ("Mondrian", jaxrtp.Mondrian(), 1.5)],
        strict=False,
    ):
        draw = jaxrtp.sample_box(KEY, [-1, -1], [1, 1], measure=measure, budget=budget)
        show(jaxrtp.plot.tessellation(draw, ax=ax), f"From the prior: {name}", rows=False)
    show(axes[2], "From the posterior", forest(1, 60))
    save(axes, "tessellation")

    axes = panels(3)
    for ax, count in zip(axes, (2, 10, 100), strict=True):
        show(ax, f"{count} trees", forest(count, 60))
    save(axes, "forest")

    axes = panels(3)
    for ax, count in zip(axes, (1, 8, 100), strict=True):
        show(ax, f"{count} round{'s' * (count > 1)}", boosted(count))
    save(axes, "sum")

    axes = panels(4)
    prior = jaxrtp.sample_prior(KEY, GRID[::7], budget=2.0, n_trees=300, max_cuts=60)
    leaves = np.asarray(jaxrtp.apply(prior, GRID))
    values = RNG.normal(size=(300, leaves.max() + 1))[np.arange(300), leaves]
    for ax, count in zip(axes, (3, 300), strict=False):
        total = values[:, :count].sum(1) / count**0.5
        show(ax, f"A random sum of {count}", 0.7 * (total - total.mean()), rows=False)
    show(axes[2], "The limit's mean", jaxrtp.predict(limit, GRID))
    std = jaxrtp.predict_std(limit, GRID, noise=False)
    show(axes[3], "Its standard deviation", std, cmap="Greys", vmin=0)
    save(axes, "limit")

    axes = panels(4)
    show(axes[0], "A tessellation", forest(1, 60))
    show(axes[1], "A forest averages them", forest(100, 60))
    show(axes[2], "Boosting sums them", boosted(100))
    show(axes[3], "The limit of such sums", jaxrtp.predict(limit, GRID))
    save(axes, "idea")


if __name__ == "__main__":
    main()
