"""Install jaxrtp in each way that the tutorials' first cell offers, with a stand-in for Colab.

Run it with the Python of an environment that has pip and no jaxrtp, and give it a wheel.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT, WHEEL = Path(__file__).parents[1].absolute(), Path(sys.argv[1]).absolute()
COLAB = """
import shutil, sys, types
files = types.ModuleType("google.colab.files")
files.upload = lambda: {{shutil.copy({upload!r}, ".").removeprefix("./"): b""}}
sys.modules.update({{"google.colab": types.ModuleType("google.colab"), files.__name__: files}})
"""
CLONE = f"""
import subprocess
subprocess.run(["git", "clone", "-q", {str(ROOT)!r}, "jaxrtp"], check=True)
"""
CHECK = """
sys.modules.pop("google.colab", None)  # JAX would look in it for more than a stand-in has
import jaxrtp
assert "site-packages" in jaxrtp.__file__ and jaxrtp.fit_blend, jaxrtp.__file__
"""


def run(*command: object, cwd: Path | None = None) -> None:
    subprocess.run(list(map(str, command)), cwd=cwd, check=True)


notebook = json.loads(next(ROOT.glob("colab/1_*.ipynb")).read_text())
cell = "".join(notebook["cells"][1]["source"])
with tempfile.TemporaryDirectory() as scratch:
    archive, folder = Path(scratch, "main.zip"), Path(scratch, "runtime/content/work")
    run("git", "archive", "--prefix=jaxrtp-main/", "-o", archive, "HEAD", cwd=ROOT)
    ways = {
        "an uploaded ZIP": COLAB.format(upload=str(archive)) + cell,
        "a clone beside it": CLONE + cell,
        "a git URL": cell.replace('SOURCE = ""', f'SOURCE = "git+file://{ROOT}"'),
        "an uploaded wheel": COLAB.format(upload=str(WHEEL)) + cell,
    }
    for name, code in ways.items():
        print(f"Installing from {name}.", flush=True)
        folder.mkdir(parents=True)
        run(sys.executable, "-m", "pip", "uninstall", "-qqy", "jaxrtp", cwd=folder)
        run(sys.executable, "-c", code + CHECK, cwd=folder)
        shutil.rmtree(folder)
