import pytest

from bayes_pjsb.app.cli import main
from tests.samples import simulate


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder that holds d.csv, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    simulate().to_csv("d.csv", index=False)

    def call(*args):
        try:
            status = main(list(map(str, args))) or 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
