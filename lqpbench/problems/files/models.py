"""QPS, MPS and LP files, which HiGHS parses."""

import codecs
import gzip
import re
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from lqpbench.problems.files.arrays import Array
from lqpbench.qp.errors import InputError, TooLargeError

_MOST_BYTES = 2**28
_LAST_LINES = {".mps": "ENDATA", ".lp": "End"}
# By default HiGHS drops small entries, and refuses large ones.
_OPTIONS = {"small_matrix_value": 1e-12, "large_matrix_value": np.inf, "infinite_cost": np.inf}


def read_model(path: Path) -> dict[str, Array]:
    """The model as a minimisation, in the layout of proxsuite: l <= Cx <= u, and a box."""
    import highspy

    kind = ".lp" if path.name.lower().removesuffix(".gz").endswith(".lp") else ".mps"
    text = _read_text(path)
    # HiGHS takes a file that was cut short for a smaller model.
    if not re.search(rf"(?im)^\s*{_LAST_LINES[kind]}\b", text):
        raise ValueError(f"it has no {_LAST_LINES[kind]} line")
    highs, log = highspy.Highs(), list[str]()
    for name, value in (_OPTIONS | {"log_to_console": False}).items():
        highs.setOptionValue(name, value)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"model{kind}")  # HiGHS goes by the suffix, and knows no .qps
        copy.write_text(text, encoding="utf-8")
        status = highs.readModel(str(copy))
    faults = [" ".join(line.split()[1:]) for line in log if line.startswith(("ERROR", "WARNING"))]
    if status == highspy.HighsStatus.kError or (faults := list(filter(_changes_model, faults))):
        reason = (faults or ["no reason given"])[0].replace(str(copy), path.name).split(" | ")[0]
        raise InputError(f"HiGHS cannot read it whole ({reason}); correct that, or save it again.")
    model = highs.getModel()
    lp, hessian, n = model.lp_, model.hessian_, model.lp_.num_col_
    if n == 0:
        raise ValueError("it has no variables")
    if any(each != highspy.HighsVarType.kContinuous for each in lp.integrality_):
        raise InputError("it has integer variables, so it is no QP; save its relaxation.")
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    Q = sparse.csc_array((n, n))
    if hessian.dim_:
        Q = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(n, n))
        if hessian.format_ == highspy.HessianFormat.kTriangular:
            Q = Q + sparse.tril(Q, -1).T
    rows = lp.a_matrix_
    C = sparse.csc_array((rows.value_, rows.index_, rows.start_), shape=(lp.num_row_, n))
    Q.eliminate_zeros()
    arrays = {"H": (sign * Q).tocoo(), "g": sign * np.array(lp.col_cost_), "C": C.tocoo()}
    arrays |= {"l": np.array(lp.row_lower_), "u": np.array(lp.row_upper_)}
    box = {"lb": np.array(lp.col_lower_), "ub": np.array(lp.col_upper_)}
    return arrays | {name: bound for name, bound in box.items() if np.isfinite(bound).any()}


def _changes_model(warning: str) -> bool:
    """HiGHS warns, and goes on, when it passes over a line that it cannot place."""
    return (
        bool(re.search(r"(?i)ignored|not defined|duplicate", warning)) and "|value" not in warning
    )


def _read_text(path: Path) -> str:
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        data = stream.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise TooLargeError(
            f"it holds more than {_MOST_BYTES >> 20} MiB of text; save it as a .mat file."
        )
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only names and comments can be other than ASCII, and Latin-1 keeps them apart.
    text = data.decode("utf-16") if wide else data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return re.sub(r"\r\n?", "\n", text) + "\n"
