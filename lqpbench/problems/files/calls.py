"""A recorded call of a layer: an `.npz` file of blocks, with a note on how they were passed."""

import json
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from lqpbench.problems.files.arrays import Array, check_size, read_npz
from lqpbench.problems.files.layouts import select_names
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

FORMAT = 1
_NOTE = "lqpbench.json"
_LONGEST_NOTE = 2**16


@dataclass(frozen=True)
class Call:
    """What a recording knows beside the numbers."""

    layer: str
    number: int
    dtype: str
    gradients: tuple[str, ...]
    raised: str | None = None


def write_call(stream: IO[bytes], arrays: dict[str, np.ndarray], call: Call) -> None:
    """`arrays` are in the layout of blocks, or have P_d, and perhaps P_F, in place of P."""
    # The fastest level: the user's training waits for it, and zeros shrink at any level.
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        archive.writestr(_NOTE, json.dumps({"format": FORMAT, **asdict(call)}))


def read_call(path: Path) -> Call | None:
    """The file's note, or None if it is no recording."""
    with zipfile.ZipFile(path) as archive:
        if _NOTE not in archive.namelist():
            return None
        with archive.open(_NOTE) as stream:
            note = json.loads(stream.read(_LONGEST_NOTE))
    if (version := note.pop("format")) != FORMAT:
        raise InputError(f"it is a recording of format {version}; upgrade lqpbench to read it.")
    call = Call(**note | {"gradients": tuple(note["gradients"])})
    if call.dtype not in ("float32", "float64") or not set(call.gradients) <= set(QP._fields):
        raise ValueError(f"{_NOTE} names an unknown dtype or input")
    return call


def read_arrays(path: Path) -> tuple[dict[str, Array], dict[str, np.ndarray]]:
    """An `.npz` file's arrays, and the d and F from which P was formed, if it was."""
    arrays = read_npz(path, lambda names: [*select_names(names), *{"P_d", "P_F"} & set(names)])
    factors = {name: arrays.pop(f"P_{name}") for name in "Fd" if f"P_{name}" in arrays}
    if not factors or arrays.keys() & {"P", "Q"}:
        return arrays, {}
    d, F = factors["d"], factors.get("F")
    n = d.shape[-1]
    if F is None:
        places = np.indices(d.shape).reshape(d.ndim, -1)
        P = sparse.coo_array((d.ravel(), (*places, places[-1])), shape=(*d.shape, n))
    else:
        check_size([(*np.broadcast_shapes(F.shape[:-2], d.shape[:-1]), n, n)])
        P = F @ F.mT + d[..., None] * np.eye(n)
    return arrays | {"P": P}, factors
