"""A failure as text: the small problem to read, and the program that repeats it."""

import inspect
import os
import pprint
import sys
import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from lqpbench.adapters.protocol import Capabilities
from lqpbench.qp.matrices import Sparse, as_coo
from lqpbench.qp.problem import QP
from lqpbench.verify.cases import Case
from lqpbench.verify.checks.outcome import Examination, Outcome

_MOST_SHOWN = 150
_MOST_WRAPPED = 2000

_SCRIPT = '''\
"""Repeats a failed check of a QP layer, and exits with status 1 for as long as it fails.

Usage: python THIS_FILE [LAYER], where LAYER is a registered name or module:callable.
"""

{comment}

import sys
from math import inf  # noqa: F401

import torch

from lqpbench.verify import QP, reproduce


def tensor(values):
    return torch.tensor(values, dtype=torch.{dtype})


{helpers}LAYER = {layer!r}
qp = QP(
{inputs}
)
# The loss is (cotangent * z).sum().
cotangent = torch.tensor({cotangent}, dtype=torch.float64)


def check(layer):
    return reproduce(
        layer,
        qp,
        cotangent,
        examination={examination!r},
        check={check!r},
        input={input!r},
        tolerance={tolerance!r},
        tol={tol!r},
        timeout={timeout!r},{gradients}{capabilities}
    )


if __name__ == "__main__":
    layer = sys.argv[1] if len(sys.argv) > 1 else LAYER
    if layer is None:
        print("The layer has no importable name: pass module:callable.", file=sys.stderr)
        sys.exit(2)
    finding = check(layer)
    print(finding.verdict.upper(), finding)
    sys.exit(finding.verdict != "pass")
'''

_SPARSE = """\
def sparse(indices, values, shape):
    return torch.sparse_coo_tensor(indices, tensor(values), shape, check_invariants=True)


"""


@dataclass(frozen=True)
class Origin:
    """How another program finds the layer, if it can, and the settings that it ran with.

    Attributes:
        capabilities: those given in place of the layer's own, if any were.
    """

    address: str | None
    capabilities: Capabilities | None
    tol: float | None
    timeout: float


def address_of(layer: Any) -> str | None:
    """A name for the layer that works from any directory, if a module holds the layer."""
    if isinstance(layer, str):
        place, colon, attribute = layer.rpartition(":")
        module = sys.modules.get(Path(place).stem if place.endswith(".py") else place)
        return _address(module, attribute) or layer if colon else layer
    module = inspect.getmodule(layer)
    names = [name for name, value in vars(module).items() if value is layer] if module else []
    return _address(module, names[0]) if names else None


def _address(module: Any, attribute: str) -> str | None:
    if not (file := getattr(module, "__file__", None)):
        return None
    if getattr(module, "__package__", None):
        return f"{module.__name__}:{attribute}"
    return f"{os.path.abspath(file)}:{attribute}" if file.endswith(".py") else None


def describe_example(case: Case, outcome: Outcome) -> str:
    arrays = {**case.qp.present(), "cotangent": case.cotangent}
    if (
        any(map(case.is_sparse, arrays))
        or sum(array.shape.numel() for array in arrays.values()) > _MOST_SHOWN
    ):
        lines = [f"{case.count} member(s) of {case.qp.n} variables; the script holds the data"]
    else:
        lines = [f"{name} = {_values(array)}" for name, array in arrays.items()]
    return "\n".join([*lines, outcome.message])


def write_script(origin: Origin, examination: Examination, case: Case, outcome: Outcome) -> str:
    inputs = [f"{name}={_expression(x)}," for name, x in case.qp.present().items()]
    # The numbers are made floats, because NumPy's print as calls that the script cannot make.
    return _SCRIPT.format(
        comment=textwrap.indent(textwrap.fill(f"Seen: {outcome.message}", 96), "# "),
        dtype=case.dtype,
        helpers=_SPARSE if any("sparse(" in each for each in inputs) else "",
        layer=origin.address,
        inputs=textwrap.indent("\n".join(inputs), "    "),
        cotangent=_literal(case.cotangent),
        examination=examination.__name__,
        check=outcome.check,
        input=outcome.input,
        tolerance=float(case.tolerance),
        tol=None if origin.tol is None else float(origin.tol),
        timeout=float(origin.timeout),
        gradients=f"\n        gradients={case.wanted!r}," * (case.wanted != QP._fields),
        capabilities=_capabilities_argument(origin.capabilities),
    )


def _capabilities_argument(capabilities: Capabilities | None) -> str:
    if capabilities is None:
        return ""
    fields = asdict(capabilities)
    del fields["accuracy"]  # the script has its own tolerance
    lines = [f"    {name!r}: {value!r}," for name, value in fields.items()]
    return textwrap.indent("\n".join(["", "capabilities={", *lines, "},"]), " " * 8)


def _expression(value: Tensor | Sparse) -> str:
    """A large matrix that is mostly zeros is written by its entries."""
    if isinstance(value, Sparse):
        listed, suffix = as_coo(value), ""
    elif value.numel() > max(_MOST_WRAPPED, 10 * int(value.count_nonzero())):
        listed, suffix = value.to_sparse(), ".to_dense()"
    else:
        return f"tensor({_literal(value)})"
    indices, values = listed.indices().tolist(), _literal(listed.values())
    return f"sparse({indices}, {values}, {tuple(value.shape)}){suffix}"


def _literal(tensor: Tensor) -> str:
    if tensor.numel() > _MOST_WRAPPED:
        return repr(_values(tensor))
    return pprint.pformat(_values(tensor), width=84, compact=True).replace("\n", "\n    ")


def _values(tensor: Tensor) -> Any:
    """Nested lists of the shortest decimals that give the same numbers back."""
    return (tensor.numpy().astype(str).astype(float) + 0.0).tolist()
