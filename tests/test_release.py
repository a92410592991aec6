"""Programs written against a release keep working."""

import re
from pathlib import Path

import pytest
from helpers import python

import jaxrtp


@pytest.mark.slow
def test_a_program_for_version_1_0(tmp_path, monkeypatch):
    program = Path(__file__).with_name("release_1_0.py")
    monkeypatch.chdir(tmp_path)
    assert python(program).stdout == f"{jaxrtp.__version__}\n"


def test_the_citation_has_the_version():
    text = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert re.search(r"^version: (.*)", text, re.M)[1] == jaxrtp.__version__
