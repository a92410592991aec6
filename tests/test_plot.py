"""Each picture is drawn on the axes given, and holds the data."""

import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs, fit
from matplotlib.figure import Figure

import jaxrtp
from jaxrtp import plot

X, Y = blobs(30, 2)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.canvas.draw()


def test_tessellation(ax):
    assert plot.tessellation(jaxrtp.sample_box(KEY, [0, 0], [1, 1], max_cuts=7), ax=ax) is ax
    assert len(ax.collections[0].get_paths()) == 8


def test_slices(ax):
    draw = jaxrtp.sample_box(KEY, [-1] * 4, [1] * 4, max_cuts=30)
    pixels = plot.slices(draw, [0, 1], ax=ax).images[0].get_array().reshape(-1, 3)
    assert 1 < len(np.unique(pixels, axis=0)) <= 31
    solid = Figure().add_subplot(projection="3d")
    assert len(plot.slices(draw, [0], ax=solid, resolution=8).collections) == 3
    with pytest.raises(ValueError, match="projection='3d'"):
        plot.slices(draw, [0], ax=ax)


def test_pictures_of_a_forest(ax):
    forest = fit(X, Y)
    pixels = plot.decision_surface(forest, X, Y, ax=ax, resolution=20).images[0].get_array()
    assert pixels[0, 0, 2] > pixels[-1, -1, 2]  # blue at the bottom left, for class 0
    assert len(plot.diagnostics(forest, ax=Figure().subplots()).lines) == 11
    bars = plot.importances(forest, ["a", "b"], ax=Figure().subplots()).patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(1)


def test_pictures_of_scores(ax):
    plot.accuracy_by_cuts({"a": [[0.5, 0.7], [0.5, 0.9]]}, {"b": 0.6}, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [50, 80])
    result = jaxrtp.compare(X, Y, 2, methods={"a": "Majority", "b": "LR"})
    boxes = plot.scores(result, ax=Figure().subplots())
    assert [label.get_text() for label in boxes.get_xticklabels()] == ["a", "b"]


AWKWARD = ["cost in $ (US$)", r"$\frac$", "_first", "bell\x07\x00"]


def test_names_are_drawn_as_they_are_typed():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 4)), columns=AWKWARD)
    model = jaxrtp.RandomTessellationForestClassifier(10).fit(frame, np.repeat(AWKWARD[:2], 30))
    result = jaxrtp.compare(X, Y, 2, methods=dict.fromkeys(AWKWARD, "LR"))
    pictures = [
        lambda ax: plot.importances(model, ax=ax),
        lambda ax: plot.explanation(model.explain(frame[:1]), ax=ax),
        lambda ax: plot.scores(result, ax=ax),
        lambda ax: plot.accuracy_by_cuts(dict.fromkeys(AWKWARD, np.ones((2, 2))), ax=ax),
    ]
    for draw in pictures:
        figure, svg = Figure(), io.BytesIO()
        draw(figure.subplots())
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        shown = "\n".join(ElementTree.fromstring(svg.getvalue()).itertext())
        assert all(name in shown for name in [*AWKWARD[:3], r"bell\x07\x00"])


@pytest.mark.filterwarnings("ignore:BART's chains")
def test_fitted_cells_and_chains(ax):
    forest = fit(X, Y)
    pixels = plot.tessellation(forest, X, tree=3, ax=ax).images[0].get_array().reshape(-1, 3)
    assert len(np.unique(pixels, axis=0)) == forest.n_cuts[3] + 2  # its cells, and their edges
    bart = jaxrtp.fit_bart(KEY, X, Y, likelihood=jaxrtp.Categorical(2), n_trees=3, n_sweeps=75)
    assert plot.tessellation(bart, X, ax=Figure().subplots()).images
    lines = plot.trace(bart, "n_cuts", ax=Figure().subplots()).lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], bart.trace()["n_cuts"])
    with pytest.raises(ValueError, match="rows X"):
        plot.tessellation(forest)
