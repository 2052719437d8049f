"""Print each lower bound in pyproject.toml as an exact version, for `pip install -c`."""

import re
from pathlib import Path

text = (Path(__file__).resolve().parents[1] / "pyproject.toml").read_text(encoding="utf-8")
for name, version in re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)"', text.partition("[project]")[2]):
    print(f"{name}=={version}")
