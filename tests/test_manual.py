"""The examples in the manual and the docstrings run, and the layers hold."""

import ast
import dataclasses
import doctest
import graphlib
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import jax
import pytest

import jaxrtp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "jaxrtp").rglob("*.py"))


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


@pytest.fixture
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("_as_a_user")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python\n" in page.read_text()], ids=lambda p: p.name
)
def test_a_pages_examples_run_and_print_what_it_shows(page, capsys):
    names = {"__name__": "__main__"}
    examples = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.S)
    for example, shown in examples:
        exec(example, names)
        printed = capsys.readouterr().out
        if shown:
            assert_alike(printed, shown)
    assert "jaxrtp" in names


def assert_alike(printed, shown):
    """Compare two outputs, whose figures may differ as two processors' rounding makes them."""
    number = r"-?\d+(?:\.\d+)?"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split(), printed
    actual, expected = ([float(n) for n in re.findall(number, text)] for text in (printed, shown))
    assert actual == pytest.approx(expected, rel=0.01, abs=0.06), printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.usefixtures("_as_a_user")
def test_docstring_examples(path, monkeypatch):
    result = doctest.testmod(importlib.import_module(module_name(path)))
    assert result.failed == 0
    assert result.attempted > 0


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


PUBLIC = {
    name: getattr(module, name)
    for module in (jaxrtp, jaxrtp.plot, jaxrtp.datasets)
    for name in module.__all__
}


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"^ +(\w+\.)?{name}$", page, re.M)] == []


def docstring_faults(thing):
    """List what a docstring lacks. It is read from the source: a dataclass makes one up."""
    source = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    text = ast.get_docstring(source) or ""
    needed = ["Example:\n    >>> "]
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        needed += [f"\n    {name}: " for name in signature.parameters]
        needed += ["Returns:"] * (signature.return_annotation is not None)
    elif "Args:" in text:
        needed += [f"\n    {name}: " for name in inspect.signature(thing).parameters]
    faults = [part.strip() for part in needed if part not in text]
    faults += ["a summary"] * (not text.partition("\n")[0].endswith("."))
    return faults + re.findall(r"As in `\w+`", text)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_is_complete(name):
    assert docstring_faults(PUBLIC[name]) == []


@dataclasses.dataclass
class Undocumented:
    size: int


def test_a_dataclass_with_no_docstring_is_at_fault():
    assert "a summary" in docstring_faults(Undocumented)


LAYERS = """
_numerics _runtime _process _data _calibration _models _verbs _tables _estimators _files _cli
"""


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way_through_the_layers():
    layers = LAYERS.split()
    for path in SOURCES:
        if (layer := path.relative_to(ROOT).parts[1]) not in layers:
            assert layer in ("plot", "_migrations") or layer.endswith(".py"), (
                f"{layer} has no place among the layers"
            )
            continue
        barred = [f"jaxrtp.{later}" for later in layers[layers.index(layer) + 1 :]]
        if layers.index(layer) < layers.index("_tables"):
            barred += ["sklearn", "pandas", "matplotlib"]
        for name in imports_of(path):
            assert name != "jaxrtp", f"{path} imports from the top package"
            assert not name.startswith(tuple(barred)), f"{path} imports {name}"


def test_imports_form_no_circle():
    graph = {module_name(path): set(imports_of(path)) - {module_name(path)} for path in SOURCES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)
