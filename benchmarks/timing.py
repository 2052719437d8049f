"""Timing against a peer, or against the last release, in the same run."""

import contextlib
import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np

RELEASE, ROOT = "f0dde3d", Path(__file__).parents[1]
missed = []


def report(work, ours, peer, theirs, least=0):
    """With `least`, being fewer times faster than that is a miss."""
    ratio = theirs / ours
    missed.append(ratio < least)
    verdict = f", >= {least:.3g} {'MISSED' if missed[-1] else 'holds'}" if least else ""
    print(f"{work:48} {ours:8.4f} s | {peer:24} {theirs:8.4f} s | {ratio:7.2f} times faster{verdict}", flush=True)


def limit(what, value, most):
    missed.append(value > most)
    print(f"{what:48} {value:8.2f}, <= {most:g} {'holds' if value <= most else 'MISSED'}", flush=True)


def best(work, repeat):
    return min(timeit.repeat(work, number=1, repeat=repeat))


def fresh(setup, work, root=ROOT, repeat=1, clock="perf_counter"):
    """The least seconds of `work` in a new interpreter, and that interpreter's peak gigabytes."""
    code = f"""import resource, sys, time, timeit
{setup}
timer = timeit.Timer({work!r}, "import gc; gc.enable()", time.{clock}, globals())
seconds = min(timer.repeat({repeat}, 1))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(seconds, peak / 1e9)"""
    env = os.environ | {"PYTHONPATH": str(root)}
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True, cwd=root, env=env)
    return [float(x) for x in output.split()]


@contextlib.contextmanager
def release(commit=RELEASE):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield folder


def against_release(what, setup, work, least, turns=3, repeat=1):
    """Reports the ratio, and returns our seconds and the release's."""
    with release() as folder:
        # In turns, so that a slow spell of the machine falls on both.
        rounds = [[fresh(setup, work, root, repeat)[0] for root in (ROOT, folder)] for _ in range(turns)]
    ours, theirs = np.min(rounds, axis=0)
    report(what, ours, RELEASE, theirs, least)
    return ours, theirs


def main(*functions):
    """Run the rows that the command line names, by default all. Exits with 1 after a miss."""
    rows = {row.__name__: row for row in functions}
    if unknown := set(sys.argv[1:]) - set(rows):
        sys.exit(f"There is no row {min(unknown)!r}. The rows are {', '.join(rows)}.")
    for name in sys.argv[1:] or rows:
        rows[name]()
    sys.exit(any(missed))
