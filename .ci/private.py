"""Refuse imports of private names: `python .ci/private.py FOLDER ...`. Ruff's rule SLF covers private attributes."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path


def private_imports(path: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in (alias.name for alias in node.names):
                parts = f"{getattr(node, 'module', None) or ''}.{name}".split(".")
                if any(part.startswith("_") and not part.endswith("__") for part in parts):
                    yield f"{path}:{node.lineno}: {name} is private to another module"


if __name__ == "__main__":
    files = [path for folder in sys.argv[1:] for path in sorted(Path(folder).rglob("*.py"))]
    found = [line for path in files for line in private_imports(path)]
    sys.exit("\n".join(found) or (None if files else "No Python file was found."))
