"""The layers that come with the suite. A layer's file, and its library, load only in `build`."""

from dataclasses import dataclass, field, replace
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from lqpbench.adapters.protocol import Capabilities, Layer
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.qp.problem import QP


@dataclass(frozen=True)
class BuiltinAdapter:
    """An adapter whose layer is made by `build(example, tol, **options)` in the file `module`.

    Attributes:
        distributions: what must be installed; the first gives the version.
        methods: values of the option `method`, of which `bench` finds the fastest for each case.
        takes_patterns: whether the library's users give it only the entries that are not zero.
        takes_low_rank: whether Q may be a `LowRank`.
        compiles_on_demand: whether the first call on a new kind of problem may compile code.
    """

    name: str
    module: str
    distributions: tuple[str, ...] = ("lqpbench",)
    requirement: str = "lqpbench"
    capabilities: Capabilities = field(default_factory=Capabilities)
    options: dict[str, str] = field(default_factory=dict)
    methods: tuple[str, ...] = ()
    takes_patterns: bool = False
    takes_low_rank: bool = False
    compiles_on_demand: bool = False
    declared = True

    def version(self) -> str | None:
        try:
            versions = [metadata.version(name) for name in self.distributions]
        except metadata.PackageNotFoundError:
            return None
        return versions[0]

    def install_hint(self) -> str:
        return f"pip install {self.requirement}"

    def build(self, example: "QP", tol: float | None) -> Layer:
        if self.version() is None:
            raise InputError(f"{self.name} is not installed; run `{self.install_hint()}`.")
        return import_module(f"lqpbench.adapters.{self.module}").build(example, tol, **self.options)

    def with_method(self, method: str) -> "BuiltinAdapter":
        return replace(self, options=self.options | {"method": method})

    def prepare(self, qp: "QP") -> "QP":
        """The inputs as the library's users hold them. `bench` calls this off the clock."""
        return import_module("lqpbench.adapters.patterns").with_true_patterns(qp)


def _sparse_peer(name: str, module: str, *distributions: str, **fields: Any) -> BuiltinAdapter:
    return BuiltinAdapter(
        name, module, distributions, capabilities=_SPARSE, takes_patterns=True, **fields
    )


_NO_ROWS = ("Q", "p", "A", "b", "lb", "ub")
_ADMM = Capabilities(inputs=_NO_ROWS, gradients=_NO_ROWS)
_SPARSE = Capabilities(sparse=True)

_STANDARD = (
    BuiltinAdapter(
        "lqp", "lqp", capabilities=_SPARSE, takes_low_rank=True, compiles_on_demand=True
    ),
    BuiltinAdapter("admm-fp", "admm", capabilities=_ADMM, options={"backward": "fixed_point"}),
    BuiltinAdapter("admm-kkt", "admm", capabilities=_ADMM, options={"backward": "kkt"}),
    BuiltinAdapter("admm-unroll", "admm", capabilities=_ADMM, options={"backward": "unroll"}),
    # qpth declares numpy<2, which it does not need and which cvxpylayers cannot take.
    BuiltinAdapter("qpth", "qpth", ("qpth",), "--no-deps qpth==0.0.18 && pip install cvxpy"),
    _sparse_peer(
        *("cvxpylayers", "cvxpylayers", "cvxpylayers"),
        requirement="'cvxpylayers>=1.2'",
        options={"solver": "DIFFCP"},
        methods=("lsqr", "dense"),
    ),
    BuiltinAdapter("proxsuite", "proxsuite", ("proxsuite",), "'proxsuite>=0.7'"),
    _sparse_peer(
        *("moreau", "moreau", "moreau"), requirement="'moreau>=0.4'", methods=("ipm", "active_set")
    ),
)
_OPTIONAL = (
    _sparse_peer(
        *("cvxpylayers-moreau", "cvxpylayers", "cvxpylayers", "moreau"),
        requirement="'cvxpylayers>=1.2' 'moreau>=0.4'",
        options={"solver": "MOREAU"},
        methods=("ipm", "active_set"),
    ),
    _sparse_peer("osqp", "osqp", "osqp", requirement="'osqp>=1.1'"),
    # dQP declares a dozen solvers, some of them commercial.
    _sparse_peer(
        *("dqp", "dqp", "libdqp", "qpsolvers", "joblib"),
        requirement="--no-deps libdqp==0.1.2 && pip install qpsolvers joblib",
        methods=("sparse", "dense"),
    ),
    BuiltinAdapter(
        "elastiqp", "elastiqp", ("elastiqp",), "'elastiqp>=0.2'", methods=("das", "ipm")
    ),
    BuiltinAdapter("qpax", "qpax", ("qpax",), "'qpax>=0.1.4'", methods=("implicit", "explicit")),
)
BUILTIN = {adapter.name: adapter for adapter in (*_STANDARD, *_OPTIONAL)}
# asv and the committed baseline track these, which `make install` provides.
STANDARD_NAMES = tuple(adapter.name for adapter in _STANDARD)
