import pytest

from jaxrtp import _cli as cli


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a command in an empty folder, and return its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            code = cli.main(command.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return run
