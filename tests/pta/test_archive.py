"""A small file cannot make `pta.load` allocate much."""

import json

import h5py
import numpy as np
import pytest

import pta
from pta.io import archive

HUGE = {
    "unwritten": {"shape": (875_000_000,), "dtype": float},
    "chunked": {"shape": (875_000_000,), "dtype": float, "chunks": (1000,)},
    "compressed": {"data": np.zeros(10**6), "compression": "gzip"},
    "beyond 64 bits": {"shape": (2**31,) * 2, "dtype": complex, "chunks": (1, 1)},
}


@pytest.mark.parametrize("dataset", HUGE.values(), ids=HUGE)
def test_an_array_that_the_file_does_not_hold_is_never_read(tmp_path, monkeypatch, dataset):
    archive.write_archive(path := tmp_path / "run.h5", {}, {})
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", **dataset)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *_: pytest.fail("an array was read"))
    with pytest.raises(pta.SavedFileError, match="declares|uncompressed"):
        pta.load(path)


def test_a_record_cannot_repeat_an_array(tmp_path):
    arrays, record = {"/a": np.zeros(1000)}, json.dumps([{"array": "/a"}] * 2).encode()
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file.attrs.update(format="opalg-saved 1", sha256=archive._checksum(record, arrays))
        file["record"], file["a"] = np.bytes_(record), arrays["/a"]
    with pytest.raises(pta.SavedFileError, match="damaged or edited .'/a'"):
        pta.load(path)
