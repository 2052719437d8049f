import shlex
import sys

import pytest

from models.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in a new folder, check its status, and return stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # --model adds its file's folder

    def run(line, status=0):
        ended = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert ended == status, err
        return out, err

    return run
