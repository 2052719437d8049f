"""A tree of plain values, arrays and expressions in one HDF5 file. docs/saving.md describes the format.

The tree is one JSON text, the record, which points to the arrays. Nothing in a file is unpickled or evaluated.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from opalg import Expression, InputError, Spin, __version__
from opalg.core import is_sympy
from opalg.expression import as_expression
from opalg.io.plain import from_data, to_data
from opalg.numeric import check_memory

from ..files import PathLike, whole_file

if TYPE_CHECKING:
    import h5py

FORMAT, VERSION = "opalg-saved", 1
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMBERS = "biufc"  # numpy's kinds: no text, and above all no objects


class SavedFileError(InputError):
    """A file cannot be loaded. `problem` is "unreadable", "foreign", "damaged" or "newer"."""

    def __init__(self, message: str, problem: str = "damaged") -> None:
        super().__init__(message)
        self.problem = problem


def write_archive(path: PathLike, tree: Mapping[str, Any], classes: Mapping[str, type]) -> None:
    """Put `tree` in the place of `path`, whole or not at all. It may hold dataclasses of these `classes`, by name."""
    import h5py

    arrays: dict[str, np.ndarray] = {}
    record = json.dumps(_encode(tree, "", arrays, classes)).encode()
    image = io.BytesIO()
    # From this layout on, HDF5 has checksums on its own tables.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        stamps = {"format": f"{FORMAT} {VERSION}", "written_by": __version__, "sha256": _checksum(record, arrays)}
        file.attrs.update({name: np.bytes_(text) for name, text in stamps.items()})
        file["record"] = np.bytes_(record)
        for place, array in arrays.items():
            file[place] = array
    with whole_file(path, "wb") as target:
        target.write(image.getbuffer())


def check_storable(tree: Mapping[str, Any], classes: Mapping[str, type]) -> None:
    """Raise InputError if `write_archive` would refuse `tree`."""
    _encode(tree, "", {}, classes)


def _checksum(record: bytes, arrays: Mapping[str, np.ndarray]) -> str:
    total = hashlib.sha256(record)
    for place, array in sorted(arrays.items()):
        total.update(f"{place} {array.dtype.str} {array.shape}".encode())
        total.update(array.tobytes())
    return total.hexdigest()


def _encode(value: Any, place: str, arrays: dict[str, np.ndarray], classes: Mapping[str, type]) -> Any:
    """JSON for `value`. All but None, numbers, text and lists is a dict with one key, which names its kind."""

    def inner(item: Any, name: object) -> Any:
        # Only what HDF5 reserves is escaped, so that the names stay readable in a viewer.
        step = re.sub(r"[/%\x00-\x1f\ud800-\udfff]|^\.", lambda x: f"%{ord(x[0]):02X}", str(name)) or "%"
        return _encode(item, f"{place}/{step}", arrays, classes)

    if isinstance(value, np.inexact) or is_sympy(value) and value.is_number:
        value = complex(value) if np.iscomplexobj(value) or complex(value).imag else float(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, Spin):
        return {"spin": value.name.lower()}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Expression) or is_sympy(value) and value.is_scalar:
        return {"expression": to_data(as_expression(value))}
    if isinstance(value, (list, tuple)):
        items = [inner(item, n) for n, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        if all(isinstance(name, str) for name in value):
            return {"named": {name: inner(item, name) for name, item in value.items()}}
        return {"pairs": [inner(list(pair), n) for n, pair in enumerate(value.items())]}
    kind, names = type(value), {kind: name for name, kind in classes.items()}
    if kind in names:
        fields = [field.name for field in dataclasses.fields(value) if field.init]
        return {"object": [names[kind], {name: inner(getattr(value, name), name) for name in fields}]}
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype == object and (array.ndim or isinstance(value, np.ndarray)):
        return _encode(array.tolist(), place, arrays, classes)
    if isinstance(value, numbers.Real):  # a Fraction
        return float(value)
    if array.dtype.kind not in _NUMBERS:
        raise InputError(
            f"{place.rpartition('/')[2]!r} is a {kind.__name__}, which cannot be saved: a file holds data and no code. "
            "Give it as numbers, or a bath of your own class as a pta.baths.Tabulated."
        )
    arrays[place] = array
    return {"array": place}


def read_archive(path: PathLike, classes: Mapping[str, type], max_memory: float) -> dict[str, Any]:
    """The tree that `write_archive` stored. It may name `classes`, and no others."""
    import h5py

    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"{path!r} is not a path. Give the name of the file to load.")
    try:
        stream = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        raise SavedFileError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.", "unreadable") from None
    with stream:
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            raise _foreign(path)
        try:
            with h5py.File(stream, "r") as file:
                _check_format(path, _attribute(file, "format"))
                checksum, arrays = _attribute(file, "sha256"), _datasets(file, max_memory)
            record = arrays.pop("/record").item()
            if _checksum(record, arrays) != checksum:
                raise ValueError("its checksum does not match")
            tree = json.loads(record)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, RuntimeError, OverflowError) as error:
            raise damaged(path, error) from None
    try:
        return _decode(tree, arrays, classes)
    except InputError as error:
        raise newer(path, str(error)) from None
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise damaged(path, error) from None


def _foreign(path: PathLike) -> SavedFileError:
    return SavedFileError(f"{path} is not a saved result. pta.load reads only the files that save writes.", "foreign")


def damaged(path: PathLike, cause: object) -> SavedFileError:
    """The error for a file that is not as it was written."""
    return SavedFileError(f"{path} was cut short, damaged or edited ({cause}). Copy it again, or solve and save again.")


def newer(path: PathLike, cause: str) -> SavedFileError:
    """The error for a file that is whole, but holds something unknown."""
    return SavedFileError(f"{path} needs a later release than opalg {__version__}. {cause} Upgrade opalg.", "newer")


def check_known(path: PathLike, names: Collection[str], known: Collection[str]) -> None:
    """Leaving out what a later release stored could change the numbers, so it is refused."""
    for name in set(names) - set(known):
        raise newer(path, f"It holds {name!r:.60}.")


def _attribute(file: h5py.File, name: str) -> str:
    single = name in file.attrs and file.attrs.get_id(name).shape == ()
    text = file.attrs[name] if single else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def _check_format(path: PathLike, stamp: str) -> None:
    if not (match := re.fullmatch(rf"{FORMAT} (\d{{1,9}})", stamp)):
        raise _foreign(path)
    if int(match[1]) != VERSION:
        raise newer(path, f"Its format is {stamp!r}, and this release reads '{FORMAT} {VERSION}'.")


def _datasets(file: h5py.File, max_memory: float) -> dict[str, np.ndarray]:
    """Every array whose bytes lie in the file itself, as `write_archive` leaves them.

    HDF5 can also point into other files, compress an array, or declare one that it does not store. Then a small file
    could read others or fill the memory, so none of these is read.
    """
    import h5py

    found: list[h5py.Dataset] = []
    file.visititems(lambda _, item: found.append(item) if isinstance(item, h5py.Dataset) else None)  # follows no link
    for dataset in found:
        kinds, layout = "S" if dataset.name == "/record" else _NUMBERS, dataset.id.get_create_plist()
        elsewhere = layout.get_external_count() or dataset.is_virtual
        if elsewhere or layout.get_nfilters() or dataset.dtype.kind not in kinds:
            raise ValueError(f"{dataset.name} is not a plain, uncompressed array")
    declared, size = sum(math.prod(x.shape) * x.dtype.itemsize for x in found), file.id.get_filesize()
    if declared > size:
        raise ValueError(f"it declares {declared:,} bytes of arrays, but has only {size:,}")
    check_memory(declared, max_memory, "This file", "Load it on a larger machine")
    return {dataset.name: np.asarray(dataset[()]) for dataset in found}


def _decode(data: Any, arrays: dict[str, np.ndarray], classes: Mapping[str, type]) -> Any:
    def inner(item: Any) -> Any:
        return _decode(item, arrays, classes)

    def make(name: str, fields: dict[str, Any]) -> Any:
        if name not in classes:
            raise InputError(f"It holds a {name!r:.60}.")
        try:
            return classes[name](**readers["named"](fields))
        except TypeError:
            raise InputError(f"Its {name} has the fields {', '.join(fields)}.") from None

    readers: dict[str, Callable[[Any], Any]] = {
        "spin": lambda name: Spin[name.upper()],
        "complex": lambda parts: complex(*map(float, parts)),
        "expression": from_data,
        "tuple": lambda items: tuple(map(inner, items)),
        "named": lambda items: {name: inner(item) for name, item in items.items()},
        "pairs": lambda pairs: dict(map(inner, pairs)),
        "object": lambda parts: make(*parts),
        "array": arrays.pop,  # once each, or a short record could repeat one array without bound
    }
    if not isinstance(data, dict):
        return list(map(inner, data)) if isinstance(data, list) else data
    ((kind, content),) = data.items()
    if kind not in readers:
        raise InputError(f"It holds a value of the kind {kind!r:.60}.")
    return readers[kind](content)
