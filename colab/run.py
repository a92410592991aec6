"""Run the tutorials that are named, or else all of them, and keep their outputs."""

import shutil
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).parent

for path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE.parent / "benchmarks/device_check.py", folder)
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # standard error holds the progress bars
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)
