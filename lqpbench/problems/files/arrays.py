"""Named numeric arrays from `.npz` and `.mat` files. Sizes are checked first; no pickle is run."""

import math
import pickletools
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from numpy.lib import format as npy
from scipy import io, sparse

from lqpbench.qp.errors import InputError, TooLargeError

MAX_ENTRIES = 2**28  # 2 GiB of float64
Array: TypeAlias = np.ndarray | sparse.coo_array
Select = Callable[[list[str]], list[str]]
SPARSE_PARTS = ("_indices", "_values", "_shape")

_NUMERIC_CLASSES = ("double", "single", "sparse", "logical", "int", "uint")
_NUMERIC_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_COMPRESSED, _SPARSE_CLASS, _COMPLEX_FLAG = 15, 5, 0x800
_OCTAVE_TEXT = b"# Created by Octave"
_LONGEST_NONE = 1024
_NONE_OPCODES = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def read_npz(path: Path, select: Select) -> dict[str, Array]:
    """The arrays that `select` picks from the file's names, without those that are None.

    X_indices, X_values and X_shape come back as one sparse X.
    """
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        shapes = {}
        for name in select(list(members)):
            with archive.open(members[name]) as stream:
                if (shape := _npy_shape(name, stream)) is not None:
                    shapes[name] = shape
        check_size(shapes.values())
        arrays = {}
        for name in shapes:
            with archive.open(members[name]) as stream:
                arrays[name] = _as_float(name, npy.read_array(stream, allow_pickle=False))
    return _with_parts_joined(arrays)


def read_mat(path: Path, select: Select) -> dict[str, Array]:
    """The arrays that `select` picks from the file's names, without those that are empty."""
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("error", io.matlab.MatReadWarning)
        if stream.read(len(_OCTAVE_TEXT)) == _OCTAVE_TEXT:
            raise InputError("it is in Octave's text format; save it again with -v7.")
        version = io.matlab.matfile_version(stream)[0]
        if version == 2:
            raise InputError("it is in MATLAB's 7.3 format; save it again with -v7.")
        listed = {name: (shape, kind) for name, shape, kind in io.whosmat(stream)}
        names = [name for name in select(list(listed)) if 0 not in listed[name][0]]
        for name in names:
            if not listed[name][1].startswith(_NUMERIC_CLASSES):
                raise InputError(f"{name} is a {listed[name][1]} array; store it as numbers.")
        shapes = [listed[name] for name in names]
        check_size((sum(map(int, shape)),) if kind == "sparse" else shape for shape, kind in shapes)
        for name, variable in io.matlab.varmats_from_mat(stream) if version == 1 else ():
            if name in names:
                _check_elements(name, variable.getvalue(), math.prod(map(int, listed[name][0])))
        loaded = io.loadmat(stream, variable_names=names)
    return {name: _from_matlab(name, loaded[name]) for name in names}


def check_size(shapes: Iterable[tuple[int, ...]]) -> None:
    entries = sum(abs(math.prod(map(int, shape))) for shape in shapes)
    if entries > MAX_ENTRIES:
        raise TooLargeError(
            f"its arrays take {entries / 2**27:.1f} GiB when dense, and the limit is "
            f"{MAX_ENTRIES / 2**27:g} GiB; leave it out, or split its batch over several files."
        )


def _npy_shape(name: str, stream: IO[bytes]) -> tuple[int, ...] | None:
    """The shape in the header, or None for the pickled None that marks an absent block."""
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
        stream
    )
    if not dtype.hasobject:
        _check_real(name, dtype)
        return shape
    if shape == () and _is_pickled_none(stream.read(_LONGEST_NONE)):
        return None
    raise InputError(
        f"{name} is a pickled object, such as a sparse matrix, and pickles are never loaded; "
        f"save {name}.toarray(), or {name}_indices, {name}_values and {name}_shape."
    )


def _is_pickled_none(data: bytes) -> bool:
    """Reads the pickle's opcodes as text, which runs none of them."""
    try:
        opcodes = [opcode.name for opcode, _, _ in pickletools.genops(data)]
    except ValueError:
        return False
    acting = [name for name in opcodes if name != "MEMOIZE" and not name.endswith("PUT")]
    return acting[-len(_NONE_OPCODES) :] == _NONE_OPCODES


def _check_elements(name: str, variable: bytes, entries: int) -> None:
    """Walk the tags of a one-variable MAT file, as SciPy's parser crashes on an unknown type."""
    tag = struct.Struct("<II" if variable[126:128] == b"IM" else ">II")
    data = variable[128:]
    if tag.unpack_from(data)[0] == _COMPRESSED:
        most = 2**20 + 16 * min(abs(entries), MAX_ENTRIES // 2)
        data = zlib.decompressobj().decompress(data[8:], most)
    flags = tag.unpack_from(data, 16)[0]
    if flags & _COMPLEX_FLAG:
        raise InputError(f"{name} is complex; store it as real numbers.")
    position = 24
    # Dimensions, name and values; a sparse matrix also has row indices and column starts.
    for _ in range(5 if flags & 0xFF == _SPARSE_CLASS else 3):
        kind, size = tag.unpack_from(data, position)
        position += 8 if kind >> 16 else 8 + -(-size // 8) * 8  # a short one sits inside its tag
        if kind & 0xFFFF not in _NUMERIC_TYPES or position >= len(data) + 8:
            raise ValueError(f"{name} has a broken element")


def _from_matlab(name: str, array: np.ndarray | sparse.csc_matrix | sparse.coo_matrix) -> Array:
    if isinstance(array, np.ndarray):
        return _as_float(name, array)
    _check_real(name, array.dtype)
    matrix = array.tocsc()
    matrix.check_format(full_check=True)  # conversions trust the indices
    return sparse.coo_array(matrix, dtype=np.float64)


def _with_parts_joined(arrays: dict[str, np.ndarray]) -> dict[str, Array]:
    joined: dict[str, Array] = {k: v for k, v in arrays.items() if not k.endswith(SPARSE_PARTS)}
    for name in sorted({part.rpartition("_")[0] for part in arrays.keys() - joined.keys()}):
        try:
            indices, values, shape = (arrays[name + part] for part in SPARSE_PARTS)
            if name in joined or len(shape) not in (2, 3) or (indices % 1).any():
                raise ValueError
            size = tuple(map(int, shape))
            matrix = sparse.coo_array((values, tuple(indices.astype(np.int64))), shape=size)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"the parts of {name} make no sparse matrix; store {name}_indices (2, entries), "
                f"{name}_values (entries) and {name}_shape (2), with 3 for 2 in a batch, "
                f"and no {name}."
            ) from None
        check_size((*size[:-2], side) for side in size[-2:])
        joined[name] = matrix
    return joined


def _as_float(name: str, array: np.ndarray) -> np.ndarray:
    _check_real(name, array.dtype)
    return array.astype(np.float64, order="C", copy=False)


def _check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{name} has dtype {dtype}; store it as real numbers.")
