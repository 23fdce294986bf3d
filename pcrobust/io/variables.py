"""The variables of a .npz, .mat or HDF5 file, in one form: arrays, strings, lists and dicts.

A whole workspace holds much besides the plant. So a variable that cannot be read becomes `Unread`,
which is a fault only if it turns out to be needed.
"""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pcrobust import _checks
from pcrobust.errors import InputError
from pcrobust.io.files import write_atomically

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_ENTRIES = _checks.MEMORY_LIMIT // 32
"""The most numbers in all the variables together. Reading makes a few copies of each."""
_MOST_SPARSE_ENTRIES = 2**20
"""The largest sparse matrix that is made dense."""


@dataclass(frozen=True)
class Unread:
    """What stands for a variable that was left in the file. The reason follows its name."""

    reason: str


MATLAB_OBJECT = Unread("is an object that only MATLAB can read")
_TOO_LARGE = Unread("is too large to read. Save fewer samples, or only what is needed")


def read_variables(path: Path) -> dict[str, Any]:
    """The kind of file is told from its content, not from its name."""
    with path.open("rb") as file:
        head, is_hdf5 = file.read(8), False
        # HDF5's signature follows a user block of 0, 512, 1024, 2048, ... bytes.
        for offset in [0, *(2**k for k in range(9, path.stat().st_size.bit_length()))]:
            file.seek(offset)
            is_hdf5 |= file.read(8) == _HDF5
    is_level_4 = head and path.suffix.lower() == ".mat" and b"\0" in head[:4]
    if head.startswith(b"PK"):
        reader = _from_npz
    elif is_hdf5:
        reader = _from_hdf5
    elif head.startswith(b"MATLAB") or is_level_4:
        reader = _from_mat
    else:
        raise InputError(
            "it is not a NumPy .npz, a MATLAB .mat or an HDF5 file. Write it with numpy.savez, or "
            "with save(..., '-v7') in MATLAB or Octave"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return reader(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is truncated or damaged ({type(error).__name__}: {error})") from error


def write_variables(path: Path, variables: dict[str, Any]) -> None:
    """Write a .npz or a .mat file. In the latter, a tuple of names is a cell array."""
    buffer = io.BytesIO()
    if path.suffix.lower() == ".npz":
        np.savez(buffer, **variables)
    else:
        cells = {k: np.array(v, object) for k, v in variables.items() if isinstance(v, tuple)}
        scipy.io.savemat(buffer, variables | cells)
    write_atomically(path, buffer.getvalue())


def period_in(variables: Mapping[str, Any]) -> float | None:
    """`dt` or `Ts`. In a workspace either may be something else, such as a simulation's step."""
    periods = {
        name: _checks.number(np.unique(_checks.real_array(variables[name], name)), name)
        for name in ("dt", "Ts")
        if name in variables
    }
    if len(periods) == 2 and not math.isclose(*periods.values()):
        raise InputError(
            f"dt = {periods['dt']:g} and Ts = {periods['Ts']:g} disagree, and either could be the "
            "period. Save only the one that is, or pass dt= to read_problem"
        )
    return next(iter(periods.values()), None)


def leaves(value: Any) -> Iterator[Any]:
    """All that a variable holds, through its cells and fields."""
    if isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            yield from leaves(child)
    else:
        yield value


def _too_large(entries: Mapping[str, float]) -> dict[str, Any]:
    """Marks the largest variables as unread, as many as it takes for the rest to fit in memory."""
    names = sorted(entries, key=entries.__getitem__)
    totals = np.cumsum([float(entries[name]) for name in names])
    return {n: _TOO_LARGE for n, total in zip(names, totals, strict=True) if total > _MOST_ENTRIES}


def _from_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        sizes = {m.filename.removesuffix(".npy"): m.file_size / 8 for m in archive.infolist()}
    variables = _too_large(sizes)
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        for name in [name for name in arrays if name not in variables]:
            try:
                variables[name] = _plain(arrays[name])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                advice = f"Save numpy.stack({name})"
                variables[name] = Unread(f"holds pickled objects, which are never loaded. {advice}")
    return variables


def _from_mat(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        # SciPy cannot list a file that holds objects, and then only the file's size limits it.
        try:
            listed = scipy.io.whosmat(file)
        except TypeError:
            listed = []
        sizes = {name: 0 if kind == "sparse" else math.prod(shape) for name, shape, kind in listed}
        skipped = _too_large(sizes)

        def load(names: list[str] | None, **options: bool) -> dict[str, Any]:
            file.seek(0)
            loaded = scipy.io.loadmat(file, variable_names=names, **options)
            return {name: _plain(v) for name, v in loaded.items() if not name.startswith("__")}

        variables = load([name for name in sizes if name not in skipped] if skipped else None)
        # Flags and small whole numbers are both stored as bytes. mat_dtype tells them apart, but
        # it also drops imaginary parts.
        kinds = {
            name: {leaf.dtype.char for leaf in leaves(value) if isinstance(leaf, np.ndarray)}
            for name, value in variables.items()
        }
        if again := [n for n, chars in kinds.items() if "B" in chars and not chars & set("FD")]:
            variables |= load(again, mat_dtype=True)
    return variables | skipped


def _plain(value: Any) -> Any:
    matlab = scipy.io.matlab
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
        return MATLAB_OBJECT
    if scipy.sparse.issparse(value):
        return value.toarray() if math.prod(value.shape) <= _MOST_SPARSE_ENTRIES else _TOO_LARGE
    array = np.asarray(value)
    if array.dtype.names:
        entries = [{k: _plain(e[k]) for k in array.dtype.names} for e in array.ravel(order="F")]
        return entries[0] if len(entries) == 1 else entries
    if array.dtype.kind == "O":
        return [_plain(entry) for entry in array.ravel(order="F") if entry is not None]
    if array.dtype.kind in "US":
        text = array if array.dtype.kind == "U" else np.strings.decode(array, "utf-8", "replace")
        strings = [string.strip() for string in text.ravel().tolist()]
        return strings[0] if len(strings) == 1 else strings
    return array


def _from_hdf5(path: Path) -> dict[str, Any]:
    h5py = _checks.optional_module("h5py", "mat", "reading a MATLAB v7.3 or an HDF5 file")
    entries_left = _MOST_ENTRIES

    def fields(group: Any) -> dict[str, Any]:
        """The smallest are read first. A link, which can lead to another file, is not followed."""
        links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
        nodes = {n: group[n] for n, link in links.items() if isinstance(link, h5py.HardLink)}
        order = sorted(nodes, key=lambda name: getattr(nodes[name], "size", math.inf) or 0)
        found = dict.fromkeys(links, Unread("is a link. Save the array itself"))
        return found | {name: attempted(nodes[name]) for name in order}

    def attempted(node: Any) -> Any:
        try:
            return read(node)
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            return Unread(f"is of a kind that cannot be read ({type(error).__name__}: {error})")

    def read(node: Any) -> Any:
        nonlocal entries_left
        kind = _plain(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_object_decode" in node.attrs or kind in ("ss", "tf", "zpk", "uss"):
            return MATLAB_OBJECT
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return Unread("is in Octave's own layout. Save it with save('-v7', ...)")
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            if math.prod(shape) > _MOST_SPARSE_ENTRIES:
                return _TOO_LARGE
            parts: Any = [node[key][()] if key in node else [] for key in ("data", "ir", "jc")]
            return scipy.sparse.csc_array((_numbers(parts[0]), *parts[1:]), shape=shape).toarray()
        if isinstance(node, h5py.Group):
            return fields(node)
        if not getattr(node, "size", 0) or node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if (size := max(node.size, node.nbytes // 8)) > entries_left:
            return _TOO_LARGE
        entries_left -= size
        # MATLAB writes its arrays with the axes reversed, and marks each with its class.
        array: Any = np.asarray(node[()]).T if kind else np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            references = np.asarray(node[()]).ravel()
            return [read(node.file[reference]) for reference in references if reference]
        if kind == "char":
            return _plain(["".join(map(chr, row)) for row in _rows(array)])
        return array.astype(bool) if kind == "logical" else _plain(_numbers(array))

    with h5py.File(path, "r") as file:
        attributes = {name: _plain(value) for name, value in file.attrs.items()}
        return attributes | fields(file)


def _rows(characters: Any) -> Any:
    """MATLAB's text runs along the second axis."""
    lines = np.moveaxis(np.atleast_2d(characters), 1, -1)
    return lines.reshape(-1, lines.shape[-1])


def _numbers(stored: Any) -> Any:
    """MATLAB stores a complex number as a pair of fields."""
    array = np.asarray(stored)
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
