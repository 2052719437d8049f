"""The limits of a container or a batch job."""

import os

import pytest

from pta.runs.workers import cores, memory


@pytest.fixture(autouse=True)
def outside_any_job(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "5000\n"},
        {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/memory.max": "5000", "sys/fs/cgroup/a/b/memory.max": "max"},
        {"proc/self/cgroup": "5:cpu:/\n4:memory:/job\n", "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000"},
    ],
)
def test_the_memory_of_a_control_group(tmp_path, files):
    assert memory(tmp_path) > 1e8
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory(tmp_path) == 5000


def test_the_share_of_a_slurm_job(monkeypatch, tmp_path):
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    assert cores() == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    assert (cores(), memory(tmp_path)) == (3, 30 * 2**20)
