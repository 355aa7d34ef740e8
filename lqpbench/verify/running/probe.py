"""One call of the layer, and everything that can be seen of it. This runs beside the layer."""

import dis
import io
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lqpbench.adapters.protocol import Adapter, Layer
from lqpbench.qp.errors import SolveError
from lqpbench.qp.matrices import Sparse, as_coo
from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.forms import on_pattern

_REFUSALS = (NotImplementedError, ValueError, TypeError, AssertionError)
_LONGEST_MESSAGE = 300

Given = NDArray | Sparse


@dataclass(frozen=True)
class Request:
    """Arrays, not tensors, because they pickle many times faster.

    Attributes:
        wrt: the inputs that require a gradient.
        interlude: other inputs, to solve between the forward and the backward pass.
    """

    inputs: dict[str, Given]
    cotangent: NDArray
    wrt: tuple[str, ...]
    tol: float | None
    interlude: dict[str, Given] | None = None

    def layout(self) -> tuple[Any, ...]:
        """What a layer may be built for: all but the finite numbers."""
        return self.tol, *(
            (
                name,
                x.shape,
                x.dtype,
                (x.pattern.places().numpy() if isinstance(x, Sparse) else np.isinf(x)).tobytes(),
            )
            for name, x in self.inputs.items()
        )


@dataclass
class Reply:
    """What came of a request. If `fault` is set, the rest may be incomplete.

    Attributes:
        refused: the fault is an exception that the forward pass raised on purpose.
        notices: warnings and printed text.
    """

    z: NDArray = field(default_factory=lambda: np.empty(0))
    dtype: str = ""
    gradients: dict[str, NDArray | None] = field(default_factory=dict)
    detached: bool = False
    modified: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    fault: str = ""
    raised: bool = False
    refused: bool = False


class Probe:
    """Keeps the built layer while the shapes stay the same, as a training loop would."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._built: tuple[Any, Layer] | None = None

    def run(self, request: Request) -> Reply:
        reply, stage = Reply(), "the forward pass"
        with _listening(reply.notices), torch.inference_mode(False), torch.enable_grad():
            inputs = _leaves(request.inputs, request.wrt)
            try:
                layer = self._layer(request)
                z = layer(**QP(**inputs)._asdict())
                reply.fault = _describe_wrong_output(z, request.cotangent.shape)
                if reply.fault:
                    return reply
                reply.z, reply.dtype = _array(z), str(z.dtype).removeprefix("torch.")
                if request.interlude:
                    layer(**QP(**_leaves(request.interlude, request.wrt))._asdict())
                stage = "the backward pass"
                _backward(z, inputs, request, reply)
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # Rust's panics and sys.exit() are not Exceptions.
                reply.fault, reply.raised = f"{stage} raised {_describe(error)}", True
                reply.refused = not reply.dtype and _is_refusal(error)
        reply.modified += [name for name, x in inputs.items() if _differs(x, request.inputs[name])]
        return reply

    def _layer(self, request: Request) -> Layer:
        key = request.layout()
        if self._built is None or self._built[0] != key:
            self._built = key, self._adapter.build(QP(**_leaves(request.inputs, ())), request.tol)
        return self._built[1]


def _backward(z: Tensor, inputs: dict[str, Tensor], request: Request, reply: Reply) -> None:
    reply.gradients = dict.fromkeys(request.wrt)
    reply.detached = not z.requires_grad
    if reply.detached or not request.wrt:
        return
    cotangent = torch.tensor(request.cotangent).to(z).reshape(z.shape)
    before = _array(cotangent)
    leaves = [inputs[name] for name in request.wrt]
    gradients = torch.autograd.grad(z, leaves, cotangent, allow_unused=True)
    for name, gradient in zip(request.wrt, gradients, strict=True):
        if gradient is not None:
            given = request.inputs[name]
            own = on_pattern(gradient, given) if isinstance(given, Sparse) else gradient.to_dense()
            reply.gradients[name] = _array(own)
    if _differs(cotangent, before):
        reply.modified.append("the cotangent")


def _leaves(arrays: Mapping[str, Given], wrt: tuple[str, ...]) -> dict[str, Tensor]:
    return {
        name: (
            as_coo(x).clone() if isinstance(x, Sparse) else torch.from_numpy(x.copy())
        ).requires_grad_(name in wrt)
        for name, x in arrays.items()
    }


def _array(tensor: Tensor) -> NDArray:
    return tensor.detach().to("cpu", torch.float64).numpy().copy()


def _differs(tensor: Tensor, original: Given) -> bool:
    if isinstance(original, Sparse):
        return not torch.equal(on_pattern(tensor, original), original.values)
    return not np.array_equal(_array(tensor), original)


def _describe_wrong_output(z: Any, shape: tuple[int, ...]) -> str:
    if not isinstance(z, Tensor):
        return f"it returned a {type(z).__name__}; return z alone, as a tensor"
    # Many layers answer a problem that has no batch dimension with a batch of one.
    if z.shape != shape and (len(shape) > 1 or z.shape != (1, *shape)):
        return f"it returned shape {tuple(z.shape)}, and z has shape {shape}"
    return ""


@contextmanager
def _listening(notices: list[str]) -> Iterator[None]:
    printed = io.StringIO()
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        redirect_stdout(printed),
        redirect_stderr(printed),
    ):
        yield
    notices += [_one_line(f"{each.category.__name__}: {each.message}") for each in caught or ()]
    if printed.getvalue().strip():
        notices.append(_one_line(printed.getvalue()))


def _describe(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = _one_line(f"{type(error).__name__}: {error}").removesuffix(":")
    return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"


def _one_line(text: str) -> str:
    line = " ".join(text.split()).encode(errors="replace").decode()
    line = "".join(filter(str.isprintable, line))
    return line if len(line) <= _LONGEST_MESSAGE else line[:_LONGEST_MESSAGE] + "..."


def _is_refusal(error: BaseException) -> bool:
    """Whether a `raise` or `assert` statement turned the input down, as no accident would."""
    if not isinstance(error, _REFUSALS) or isinstance(error, SolveError | np.linalg.LinAlgError):
        return False
    last = error.__traceback__
    assert last is not None
    while last.tb_next:
        last = last.tb_next
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
