"""Run the code in Markdown pages: `python .ci/snippets.py [--slow] [PAGE ...]`, by default README.md and docs/*.md.

Each page runs from the top, in its own process, namespace and temporary folder. A python block that starts with >>>
is a doctest. Of a sh block, the lines that start with `pta` run. A block after <!-- slow --> runs only with --slow.
A block after <!-- file: NAME --> is also written to the file NAME, for the blocks below it.
"""

from __future__ import annotations

import argparse
import doctest
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import textwrap
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
FENCE = re.compile(r"^(?P<fence> *`{3,})(?P<language>\w*)[^\n]*\n(?P<code>.*?)^(?P=fence) *$", re.M | re.S)


class Block(NamedTuple):
    language: str
    code: str
    line: int
    slow: bool
    file: str | None


def blocks(text: str) -> Iterator[Block]:
    for match in FENCE.finditer(text):
        before = text[: match.start()]
        slow = before.rstrip().endswith("<!-- slow -->")
        file = re.search(r"<!-- file: ([\w.]+) -->\s*\Z", before)
        yield Block(match["language"], textwrap.dedent(match["code"]), before.count("\n") + 1, slow, file and file[1])


def run_python(block: Block, page: Path, namespace: dict[str, Any]) -> None:
    if not block.code.lstrip().startswith(">>>"):
        # The blank lines make a traceback name the page's own line.
        exec(compile("\n" * block.line + block.code, str(page), "exec", dont_inherit=True), namespace)
        return
    test = doctest.DocTestParser().get_doctest(block.code, {}, page.name, str(page), block.line)
    test.globs = namespace
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    if runner.run(test, clear_globs=False).failed:
        sys.exit(f"{page}:{block.line}: the doctest failed")


def run_shell(block: Block, page: Path) -> None:
    environment = os.environ | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    for command in re.findall(r"^(?:\$ )?(pta\b.*)", block.code.replace("\\\n", " "), re.M):
        print("$", command, flush=True)
        if status := subprocess.run(["bash", "-c", command], env=environment).returncode:
            sys.exit(f"{page}:{block.line}: `{command}` ended with status {status}")


def run_here(page: Path, slow: bool) -> None:
    sys.path[0] = os.getcwd()
    namespace: dict[str, Any] = {"__name__": "__main__"}
    for block in blocks(page.read_text(encoding="utf-8")):
        if block.slow and not slow:
            continue
        if block.file:
            Path(block.file).write_text(block.code, encoding="utf-8")
        if block.language in ("python", "py", "pycon"):
            run_python(block, page, namespace)
        elif block.language in ("sh", "bash", "console"):
            run_shell(block, page)


def passes(page: Path, slow: bool, verbose: bool) -> bool:
    command = [sys.executable, "-u", os.path.abspath(__file__), "--here", str(page.resolve()), *["--slow"] * slow]
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        ended = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "agg"},
            stdin=subprocess.DEVNULL,
            stdout=None if verbose else subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    if ended.returncode and not verbose:
        print(ended.stdout.decode(errors="replace"))
    verdict = "FAILED" if ended.returncode else "ok"
    print(f"{verdict} {os.path.relpath(page)} ({time.monotonic() - start:.0f} s)", flush=True)
    return not ended.returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=[ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])
    parser.add_argument("--slow", action="store_true", help="also run the blocks marked <!-- slow -->")
    parser.add_argument("-v", "--verbose", action="store_true", help="show the output of pages that pass, too")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        run_here(args.pages[0], args.slow)
    elif failed := [page.name for page in args.pages if not passes(page, args.slow, args.verbose)]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
