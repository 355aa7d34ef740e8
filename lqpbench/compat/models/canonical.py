"""cvxpy's canonical form of a QP, as a `Model`. No other file knows cvxpy's inner interfaces."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import SymbolicQuadForm
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.reductions import Chain, CvxAttr2Constr, Dcp2Cone, FlipObjective
from cvxpy.reductions.cvx_attr2constr import lower_value, recover_value_for_leaf
from cvxpy.reductions.eliminate_zero_sized import EliminateZeroSized
from cvxpy.utilities.scopes import quad_form_dpp_scope
from scipy import sparse

from lqpbench.compat.models.terms import CONSTANT, Model, NotAQPError, Output, Terms, matches, stack
from lqpbench.qp.errors import InputError

_EQUALITIES = (cp.constraints.Equality, cp.constraints.Zero)
_LINEAR = (*_EQUALITIES, cp.constraints.Inequality, cp.constraints.NonNeg, cp.constraints.NonPos)
_CONES = {"SOC": "second-order", "PSD": "semidefinite", "Pow": "power"}
_CONES |= dict.fromkeys(("ExpCone", "RelEntr"), "exponential") | {"OpRelEntr": "semidefinite"}


def canonical_model(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Model:
    """Raises `NotAQPError` for a model that is sound but needs another kind of solver."""
    _check(problem, parameters, variables)
    flips = [FlipObjective()] if isinstance(problem.objective, cp.Maximize) else []
    steps = [Dcp2Cone(quad_obj=True), CvxAttr2Constr(reduce_bounds=True), EliminateZeroSized()]
    chain = Chain(reductions=[*flips, *steps])
    # That scope admits a parameter as the matrix of a quad_form, but none in its vector.
    with nullcontext() if problem.is_dpp() else quad_form_dpp_scope():
        lowered, _ = chain.apply(problem)
        _refuse_cones(lowered.constraints)
        forms: dict[Any, Any] = {}
        head = _without_quadratic_forms(lowered.objective.expr, forms)
        reader = _Reader(lowered, list(forms), parameters, chain.compose_param_id_map())
        sides = [-c.expr if isinstance(c, cp.NonNeg) else c.expr for c in lowered.constraints]
        terms = reader.terms([head, *sides])
        linear = terms.where(terms.rows == 0)
        objective = _objective(linear, forms, reader)
    constraints = terms._replace(rows=terms.rows - 1).where(terms.rows > 0)
    is_equality = np.array([isinstance(c, _EQUALITIES) for c in lowered.constraints], dtype=bool)
    return Model(
        objective,
        constraints,
        is_equality.repeat([c.size for c in lowered.constraints]),
        np.arange(len(reader.variables)).repeat([v.size for v in reader.variables]),
        _outputs(problem, variables, lowered, chain, reader.columns),
    )


class _Reader:
    """Affine expressions as terms. The columns are z, then the constant, then the stand-ins."""

    def __init__(
        self, lowered: Any, stand_ins: list[Any], parameters: Sequence[Any], renamed: dict
    ) -> None:
        self.variables = lowered.variables()
        self.columns, self.n = _offsets(self.variables)
        extra, self.extra = _offsets(stand_ins)
        self.columns |= {key: self.n + 1 + start for key, start in extra.items()}
        self.starts, self.sizes, slots, first = {}, {CONSTANT_ID: 1}, [], 1
        for parameter in parameters:
            numbered = np.arange(first, first + parameter.size).reshape(parameter.shape)
            slots.append(np.ravel(lower_value(parameter, numbered), order="F"))
            (key,) = renamed.get(parameter.id, [parameter.id])
            self.starts[key], self.sizes[key] = sum(self.sizes.values()) - 1, len(slots[-1])
            first += parameter.size
        self.slots = np.concatenate([*slots, [CONSTANT]])
        self.starts[CONSTANT_ID] = len(self.slots) - 1
        is_small = len(self.slots) <= cp.settings.DPP_PARAM_THRESHOLD
        is_plain = is_small and lowered._supports_cpp() and lowered._max_ndim() <= 2
        self.backend = "CPP" if is_plain else "COO"

    def terms(self, expressions: list[Any]) -> Terms:
        height, width = sum(each.size for each in expressions), self.n + 1 + self.extra
        trees = [each.canonical_form[0] for each in expressions]
        layout = (self.columns, self.sizes, self.starts, height, self.backend)
        tensor = get_problem_matrix(trees, width, *layout).tocoo()
        columns, rows = np.divmod(tensor.row.astype(np.int64), height)
        columns[columns == width] = self.n
        return Terms(rows, columns, self.slots[tensor.col], tensor.data).merged()


def _offsets(leaves: Sequence[Any]) -> tuple[dict[int, int], int]:
    """Where each starts when they are laid end to end, by id, and their total size."""
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()
    return dict(zip((leaf.id for leaf in leaves), starts, strict=False)), starts[-1]


def _without_quadratic_forms(expression: Any, forms: dict[Any, Any]) -> Any:
    """An affine expression, with a new variable that stands in for each form."""
    if isinstance(expression, SymbolicQuadForm):
        stand_in = cp.Variable(expression.shape)
        forms[stand_in] = expression
        return stand_in
    if not expression.args:
        return expression
    return expression.copy([_without_quadratic_forms(each, forms) for each in expression.args])


def _objective(linear: Terms, forms: dict[Any, Any], reader: _Reader) -> Terms:
    """cvxpy's own way to do this forms a dense matrix of all variables by all parameters."""
    row = linear._replace(rows=np.full_like(linear.rows, reader.n)).where(linear.columns < reader.n)
    parts = [row, row.transposed()]
    for stand_in, form in forms.items():
        entries, weights = _entries(form, stand_in, reader)
        start = reader.columns[stand_in.id]
        own = linear.where((start <= linear.columns) & (linear.columns < start + stand_in.size))
        i, j = matches(weights, own.columns)
        weighted = entries.where(i).scaled(own.values[j])
        parts.append(weighted._replace(slots=weighted.slots + own.slots[j]))
        del entries, weights, i, j, weighted  # A dense P makes them large.
    return stack(*parts)


def _entries(form: Any, stand_in: Any, reader: _Reader) -> tuple[Terms, np.ndarray]:
    """P + P' of x'Px in the columns of x, and the stand-in's entry that each term adds to."""
    x, P = form.args[0], form.P
    if P.parameters():
        flat = reader.terms([P])
        terms = flat._replace(rows=flat.rows // x.size, columns=flat.rows % x.size)
        terms = stack(terms, terms.transposed())
    else:
        matrix = sparse.coo_array(P.value if P.ndim == 2 else np.reshape(P.value, (1, 1)))
        matrix = (matrix + matrix.T).tocoo()
        rows, columns = np.array(matrix.coords, dtype=np.int64)
        terms = Terms(rows, columns, np.full(matrix.nnz, CONSTANT), matrix.data)
    parts = np.arange(x.size) if form.size > 1 else np.zeros(x.size, dtype=np.int64)
    for part, members in enumerate(form.block_indices or ()):
        parts[members] = part
    start = reader.columns[x.id]
    moved = terms._replace(rows=terms.rows + start, columns=terms.columns + start)
    return moved, reader.columns[stand_in.id] + parts[terms.rows]


def _outputs(
    problem: Any, variables: Sequence[Any], lowered: Any, chain: Any, columns: dict[int, int]
) -> list[Output]:
    parents = {dual.id: c.id for c in problem.constraints for dual in c.dual_variables}
    new_variables, new_constraints = chain.compose_var_id_map(), chain.compose_constr_id_map()
    sizes = {variable.id: variable.size for variable in lowered.variables()}
    rows, _ = _offsets(lowered.constraints)
    outputs = []
    for variable in variables:
        if is_dual := variable.id in parents:
            start = rows.get(new_constraints.get(parents[variable.id], parents[variable.id]))
            size = variable.size
        else:
            (key,) = new_variables.get(variable.id, [variable.id])
            start, size = columns.get(key), sizes.get(key, 0)
        # Numbered from 1, as cvxpy fills in zeros where a variable is diagonal or sparse.
        numbered: Any = np.zeros(variable.shape)
        if start is not None:
            numbered = recover_value_for_leaf(variable, np.arange(size) + start + 1.0, False)
        numbered = numbered.toarray() if sparse.issparse(numbered) else numbered
        places = numbered.reshape(variable.shape, order="F").astype(np.int64) - 1
        outputs.append(Output(np.asarray(places), is_dual))
    return outputs


def _check(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise InputError(f"problem is a {type(problem).__name__}; pass a cvxpy.Problem.")
    for name, given in {"parameters": parameters, "variables": variables}.items():
        if not isinstance(given, list | tuple):
            raise InputError(f"{name} is a {type(given).__name__}; pass a list or a tuple.")
    if not (problem.is_dpp() or problem.is_dpp(quad_form_dpp="qp")):  # type: ignore[call-arg]
        raise InputError(
            "Problem must be DPP: convex by cvxpy's rules, with no product of two parameters. "
            "Compute such a product in torch, and pass it as one parameter."
        )
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        names = ", ".join(each.name() for each in problem.parameters()) or "none"
        raise InputError(f"parameters must exactly match problem.parameters(); list {names}.")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    known = set(map(id, [*problem.variables(), *duals]))
    for index, variable in enumerate(variables):
        if id(variable) not in known:
            raise InputError(
                f"variables[{index}] is not in the problem; pass its variables, or the "
                "dual_variables of its constraints."
            )
    has_sets = any(isinstance(each, cp.FiniteSet) for each in problem.constraints)
    if has_sets or problem.is_mixed_integer():
        raise InputError("The model has integer variables, and so no derivative; relax them.")
    if not problem.variables():
        raise InputError("The model has no variables; give it one.")
    if any(x.is_complex() for x in (*problem.variables(), *parameters, *problem.constants())):
        raise NotAQPError("complex numbers")


def _refuse_cones(constraints: list[Any]) -> None:
    kinds = {type(each).__name__ for each in constraints if not isinstance(each, _LINEAR)}
    names = {next((_CONES[k] for k in _CONES if kind.startswith(k)), kind) for kind in kinds}
    if names:
        raise NotAQPError(" and ".join(f"the {name} cone" for name in sorted(names)))
