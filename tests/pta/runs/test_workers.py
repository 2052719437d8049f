"""Sweeps in other processes, what is left after a kill, and a missing Dask cluster."""

import csv
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from sweep_model import Scripted

from models.aim import sweep
from models.workers import dask_executor
from opalg import InputError, MissingExtraError

# It has no __main__ guard, on purpose.
SCRIPT = """
import signal
from sweep_model import Scripted
from models.aim import sweep

signal.signal(signal.SIGINT, signal.default_int_handler)
sweep(Scripted(), "m", {"U": [0, 1, 2, 3, 4]}, T=0.1, folder=".", out="scan.csv", workers=2, progress=False)
"""
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def lines(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_processes_give_the_serial_result_and_survive_a_crash(monkeypatch, tmp_path):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with pytest.warns(UserWarning):
        rows = sweep(Scripted(), "m", {"act": ["warn", "fail", "crash", "", ""]}, T=0.1, workers=2, folder=tmp_path)
        serial = sweep(Scripted(), "m", {"act": ["warn", "fail", "", "", ""]}, T=0.1, workers=1)
    assert "The worker process ended" in rows.pop(2)["error"]
    assert rows == serial[:2] + serial[3:]
    assert rows[0]["threads"] == 1
    assert all(has_ended(int(line.split()[1])) for line in lines(tmp_path / "calls"))


def test_work_that_cannot_be_sent_is_refused_clearly():
    with pytest.raises(InputError, match="cannot be sent to another process.*workers=1"):
        sweep(Scripted(eps_d=threading.Lock()), "m", {"U": [1]}, T=0.1, workers=2)


@pytest.mark.skipif(os.name != "posix", reason="needs signals and locks")
@pytest.mark.parametrize("how", ["kill -9", "Ctrl-C"])
@pytest.mark.slow
def test_an_interrupted_sweep_resumes_with_no_row_lost_or_doubled(tmp_path, monkeypatch, how):
    monkeypatch.chdir(tmp_path)
    Path("script.py").write_text(SCRIPT)
    Path("hang").touch()

    def again(out):
        return sweep(Scripted(), "m", {"U": range(5)}, T=0.1, folder=".", out=out, workers=1, progress=False)

    with subprocess.Popen([sys.executable, "script.py"], env=ENVIRONMENT, start_new_session=True) as script:
        try:
            wait_for(lambda: len(lines("calls")) == 4 and len(lines("scan.csv")) == 3)
            with pytest.raises(InputError, match="Another run is writing"):
                again("scan.csv")
            if how == "Ctrl-C":
                os.killpg(script.pid, signal.SIGINT)  # a terminal sends it to the whole group
            else:
                script.kill()
            assert script.wait(60) != 0
            workers = {int(line.split()[1]) for line in lines("calls")}
            assert len(workers - {script.pid}) == 2
            wait_for(lambda: all(map(has_ended, workers)))
        finally:
            Path("hang").unlink()

    Path("calls").unlink()
    rows = again("scan.csv")
    assert [line.split()[0] for line in lines("calls")] == ["2", "3", "4"]
    assert rows == again(None)
    assert [float(row["value"]) for row in csv.DictReader(lines("scan.csv"))] == [row["value"] for row in rows]
    assert sorted(os.listdir()) == ["calls", "scan.csv", "script.py"]


def test_a_scheduler_that_does_not_answer():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot connect to a Dask scheduler at {address}"):
            dask_executor(address, timeout=0.3).__enter__()
    with pytest.raises(InputError, match="Expected a scheduler's address"):
        dask_executor("").__enter__()


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match='"cluster"'):
        dask_executor("any").__enter__()
