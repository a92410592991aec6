"""The notebooks run, and so do the cells that a reader fills in."""

import gzip
import importlib.util
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import jaxrtp

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("colab/*.ipynb"))
NO_NETWORK = """
import sys

def refuse(event, arguments):
    installs = event == "subprocess.Popen" and "pip" in arguments[1]
    if installs or event in ("urllib.Request", "http.client.connect"):
        raise RuntimeError("A notebook reached for the network.")

sys.addaudithook(refuse)
"""


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks_run_with_no_network(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if "numpyro" in path.read_text():
        pytest.importorskip("numpyro")
    monkeypatch.setenv("JAXRTP_SMALL", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(NO_NETWORK))
    shutil.copy(ROOT / "benchmarks/device_check.py", tmp_path)  # which the fourth runs
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("Running on" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    if path.name.startswith("4"):
        report = (tmp_path / "device_report.txt").read_text()
        assert "All checks passed" in report, report


def cell(notebook, beginning):
    cells = json.loads(NOTEBOOKS[notebook - 1].read_text())["cells"]
    return next(text for c in cells if beginning in (text := "".join(c["source"])))


def test_each_notebook_keeps_small_outputs_links_to_the_next_and_demands_no_gpu():
    for path, following in zip(NOTEBOOKS, [*NOTEBOOKS[1:], Path("bart.md")], strict=True):
        notebook = json.loads(path.read_text())
        assert "accelerator" not in notebook["metadata"]
        assert "image/png" in path.read_text()
        assert path.stat().st_size < 250_000
        assert f"{following.name})" in "".join(notebook["cells"][-1]["source"])


def test_a_failed_install_shows_pips_reason(tmp_path, monkeypatch, capsys):
    if not importlib.util.find_spec("pip"):
        pytest.skip("this environment has no pip")
    (install,) = {cell(notebook, "SOURCE = ") for notebook in range(1, len(NOTEBOOKS) + 1)}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match="pip could not install"):
        exec(install.replace('SOURCE = ""', 'SOURCE = "absent-1-py3-none-any.whl"'), {})
    assert "absent-1" in capsys.readouterr().out


SERIES = (
    '!Series_title\t"Made up"\n!Sample_characteristics_ch1\t"grade: 3"\t"grade: 4"\n'
    '!series_matrix_table_begin\n"ID_REF"\t"GSM1"\t"GSM2"\na\t1.5\t2.5\nb\t3.5\t0.5\n'
    "!series_matrix_table_end\n"
)


@pytest.mark.parametrize("text", [SERIES, "a,b,grade\n1.5,3.5,3\n2.5,0.5,4\n"])
def test_the_second_notebook_reads_an_upload(text, tmp_path):
    (path := tmp_path / "upload.gz").write_bytes(gzip.compress(text.encode()))
    code = cell(2, "DATA, LABEL = ").replace('"", None', f"{str(path)!r}, 'grade'")
    exec(code, names := {"Path": Path, "jaxrtp": jaxrtp})
    assert names["X"].to_numpy().tolist() == [[1.5, 3.5], [2.5, 0.5]]
    assert names["y"].tolist() == [3, 4]
