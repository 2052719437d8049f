"""Output files appear whole or not at all."""

import errno
import os

import pytest

from opalg import InputError
from pta.files import check_writable, whole_file

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permissions")


@pytest.mark.parametrize(("mode", "content"), [("w", "Δ\r\n"), ("wb", "Δ\r\n".encode())])
def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path, mode, content):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(path, mode) as file:
        file.write(content)
        file.flush()
        raise KeyboardInterrupt
    assert (os.listdir(tmp_path), path.read_text()) == (["out"], "old")
    with whole_file(path, mode) as file:
        file.write(content)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["out"], "Δ\r\n".encode())


def test_a_full_disk_is_named_and_other_errors_pass(tmp_path):
    with pytest.raises(InputError, match="No space left. Free some space"), whole_file(tmp_path / "out"):
        raise OSError(errno.ENOSPC, "No space left")
    with pytest.raises(FileNotFoundError), whole_file(tmp_path / "out"):
        (tmp_path / "absent").read_text()
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent/out", "there is no folder"),
        (".", "it is a folder"),
        ("new/", "it is a folder"),
        ("x" * 300, "Cannot write"),
    ],
)
def test_paths_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(f"{tmp_path}/{name}")


def test_checking_leaves_nothing(tmp_path):
    assert check_writable(tmp_path / "out") == tmp_path.resolve() / "out"
    assert not os.listdir(tmp_path)


@posix
def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with whole_file(link) as file:
        file.write("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


@posix
def test_a_pipe_is_written_in_place(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with whole_file(tmp_path / "pipe") as file:
            file.write("text")
        assert reader.read() == "text"
