"""The start of the command `pta`. It is outside the package `models`, which a user's own models.py could hide."""

import os
import sys
from importlib.machinery import PathFinder


def _hides_the_catalogue(folder: str) -> bool:
    found = PathFinder.find_spec("models", [folder])
    return bool(found and found.origin) and not os.path.isfile(os.path.join(folder, "pta_command.py"))


def main() -> int:
    """Run the command, with such a folder searched last. The workers of a sweep inherit that order."""
    sys.path.sort(key=_hides_the_catalogue)
    from models import cli

    return cli.main()


if __name__ == "__main__":
    raise SystemExit(main())
