"""The installed command in a process of its own: its encoding, pipes and imports."""

import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

import pytest

from models import aim
from models.cli import main
from opalg.numeric import Module

PTA = shutil.which("pta", path=sysconfig.get_path("scripts"))


def run(line, folder, stdout=subprocess.PIPE, **environment):
    environment = os.environ | environment
    return subprocess.run([PTA, *line.split()], cwd=folder, env=environment, stdout=stdout, stderr=subprocess.PIPE)


def test_version_and_help_do_not_import_numpy():
    code = "import sys, models.cli; models.cli.main(['--version']); models.cli.main(['-h']); print(*sys.modules)"
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines[0] == f"pta {version('opalg')}"
    assert not {"numpy", "scipy", "sympy"} & set(lines[-1].split())


@pytest.mark.slow
def test_the_users_own_modules_are_not_imported(tmp_path):
    for name in ["models", *["signal"] * (sys.version_info >= (3, 11))]:  # Python 3.10 has no safe path
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    ended = run("sweep --method hia -T 0.1 --over U=1 --workers 2 --quiet --out scan.csv", tmp_path)
    assert (ended.returncode, ended.stderr) == (0, b"")


@pytest.mark.slow
def test_a_models_py_on_the_path_does_not_hide_the_command(tmp_path):
    (tmp_path / "models.py").write_text("raise SystemExit('the wrong module')")
    line = "-m pta_command sweep --method hia -T 0.1 --over U=1 --workers 2 --out scan.csv"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([".", str(Path(aim.__file__).parents[1])])}
    ended = subprocess.run([sys.executable, *line.split()], cwd=tmp_path, env=environment, capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")


def test_a_users_own_folder_of_models_can_be_imported(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "mine.py").write_text("print('mine')")
    code = "from models import mine, cli"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "mine\n"


def test_an_ascii_terminal(tmp_path):
    assert b"Sum_k V[k,up] c+[k,up] d[up]" in run("derive --method hia", tmp_path, PYTHONIOENCODING="ascii").stdout


def test_generated_code_redirected_in_a_code_page_is_valid_python(tmp_path):
    source = run("derive --method hia --python", tmp_path, PYTHONIOENCODING="cp1252").stdout.decode("ascii")
    assert Module(source).shapes({"bath": 3}) == [[(), (3,), ()]] * 2


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_silent(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        ended = run("solve --method hia -U 2 -T 1", tmp_path, stdout=pipe)
    assert (ended.returncode, ended.stderr) == (141, b"")


@pytest.mark.parametrize("error, status, word", [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 1, "memory")])
def test_an_interruption_keeps_the_old_output(tmp_path, monkeypatch, capsys, error, status, word):
    def interrupt(*args, **options):
        raise error

    monkeypatch.setattr(aim.Result, "green", interrupt)
    (out := tmp_path / "A.csv").write_text("old")
    assert main(["spectrum", "--method", "hia", "-U", "2", "-T", "1", "--out", str(out)]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert word in line
    assert (os.listdir(tmp_path), out.read_text()) == (["A.csv"], "old")
