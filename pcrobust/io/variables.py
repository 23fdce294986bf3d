"""The variables of a .npz or .mat file, in one form: arrays, strings, lists and dicts."""

import math
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pcrobust import _checks
from pcrobust.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ADVICE = "Save fewer samples, or only the variables that are needed."


@dataclass(frozen=True)
class Opaque:
    """Something that only its own program can read, such as a MATLAB `ss` object."""

    is_matlab: bool = True


def read_variables(path: Path) -> dict[str, Any]:
    """The kind of file is told from its content, not from its name."""
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        reader = _from_npz
    elif _HDF5 in (head[:8], head[512:]):
        reader = _from_hdf5
    elif head.startswith(b"MATLAB") or (
        head and path.suffix.lower() == ".mat" and b"\0" in head[:4]
    ):
        reader = _from_mat
    else:
        raise InputError(
            "it is not a NumPy .npz or a MATLAB .mat file. Write it with numpy.savez, or with "
            "save(..., '-v7') in MATLAB or Octave"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return reader(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is truncated or damaged ({type(error).__name__}: {error})") from error


def _from_npz(path: Path) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    _checks.require_memory(size / 2, "its content", _ADVICE)
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        for name in arrays:
            try:
                variables[name] = _plain(arrays[name])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                variables[name] = Opaque(is_matlab=False)
    return variables


def _from_mat(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        # SciPy cannot list a file that holds objects, and then only the file's size limits it.
        try:
            size = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file))
        except TypeError:
            size = 0
        _checks.require_memory(4.0 * size, "its content", _ADVICE)
        file.seek(0)
        loaded = scipy.io.loadmat(file)
    return {name: _plain(value) for name, value in loaded.items() if not name.startswith("__")}


def _plain(value: Any) -> Any:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
        return Opaque()
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype.names:
        entries = [{k: _plain(e[k]) for k in array.dtype.names} for e in array.ravel(order="F")]
        return entries[0] if len(entries) == 1 else entries
    if array.dtype.kind == "O":
        return (
            []
            if array.size == 1 and array.item() is None
            else [_plain(e) for e in array.ravel(order="F")]
        )
    if array.dtype.kind in "US":
        strings = [string.strip() for string in array.astype(str).ravel().tolist()]
        return strings[0] if len(strings) == 1 else strings
    return array


def _from_hdf5(path: Path) -> dict[str, Any]:
    h5py = _checks.optional_module("h5py", "mat", "reading a MATLAB v7.3 file")

    def read(node: Any) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in node.attrs or kind in ("ss", "tf", "zpk", "uss"):
            return Opaque()
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            _checks.require_memory(4.0 * math.prod(shape), f"the variable {node.name}", _ADVICE)
            parts: Any = tuple(node[key][()] if key in node else [] for key in ("data", "ir", "jc"))
            return scipy.sparse.csc_array(parts, shape=shape).toarray()
        if isinstance(node, h5py.Group):
            return {name: read(child) for name, child in node.items() if not name.startswith("#")}
        _checks.require_memory(4.0 * node.size, f"the variable {node.name}", _ADVICE)
        # MATLAB writes its arrays with the axes reversed.
        array: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return [read(node.file[reference]) for reference in array.ravel(order="F")]
        if kind == "char":
            return _plain(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(path, "r") as file:
        return dict(read(file))
