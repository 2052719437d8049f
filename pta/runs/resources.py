"""The cores and the memory that this process may use, within a container or a batch job too."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path


def cores() -> int:
    """The number of cores, within the process's affinity, a container's CPU quota and a SLURM job's share."""
    from loky import cpu_count

    return min(cpu_count(), _setting("SLURM_CPUS_PER_TASK") or _setting("SLURM_CPUS_ON_NODE") or cpu_count())


def memory(root: Path = Path("/")) -> int:
    """The bytes of the machine, or the lower limit of a container or a SLURM job. `root` holds proc and sys."""
    import psutil

    megabytes = _setting("SLURM_MEM_PER_NODE") or _setting("SLURM_MEM_PER_CPU") * _setting("SLURM_CPUS_ON_NODE")
    return min(filter(None, [psutil.virtual_memory().total, megabytes * 2**20, *_control_group_limits(root)]))


def _setting(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _control_group_limits(root: Path) -> Iterator[int]:
    """Linux limits memory by groups of processes. A limit may sit on this process's group, or on any above it."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for place in (group, *group.parents):
            if (text := _read(root / "sys/fs/cgroup" / folder / place / name).strip()).isdecimal():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
