"""From CVXPY's objects to plain arrays. Only compiling a subproblem imports this."""

import threading
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import cvxpy as cp
import numpy as np
from scipy import sparse

from anylag.common.arrays import Indices, Vector
from anylag.common.errors import InputError
from anylag.optim.admm.conic import ConicSolver, Epigraph
from anylag.optim.admm.local import Coupling, Role
from anylag.optim.admm.program import ROUNDING, Affine, Cone, Program


class Compiled:
    """A subproblem in CVXPY's hands. With `keeps_parameters`, they stay symbols in it."""

    def __init__(
        self,
        problem: Any,
        roles: Mapping[str, Mapping[str, Any]],
        owner: str,
        keeps_parameters: bool,
    ) -> None:
        self._problem, self._roles, self._owner = problem, roles, owner
        expressions = {name: roles[role][name] for role in roles for name in roles[role]}
        self._couplings = tuple(
            Coupling(name, cast(Role, role), tuple(map(int, expressions[name].shape)))
            for name, role in sorted((name, role) for role in roles for name in roles[role])
        )
        parts = [problem, *expressions.values()]
        variables = list({each.id: each for part in parts for each in part.variables()}.values())
        self._parameters = [each for part in parts + variables for each in part.parameters()]

        terms, ties = [], []
        self._affine: dict[int, Any] = {}
        self._curved: dict[int, Any] = {}
        start = 0
        for coupling in self._couplings:
            term, expression = cp.Variable(coupling.size), _flat(expressions[coupling.name])
            terms.append(term)
            ties.append(expression <= term if coupling.role == "limit" else expression == term)
            if coupling.role == "limit":
                (self._affine if expression.is_affine() else self._curved)[start] = expression
            start += coupling.size

        cost = problem.objective.expr
        if isinstance(problem.objective, cp.Maximize):
            cost = -cost
        read = [*variables, *self._affine.values()]
        self._whole = _Form(cost, problem.constraints + ties, terms, read, owner, keeps_parameters)
        ends = np.cumsum([0] + [variable.size for variable in variables])
        entries = {each.id: np.arange(ends[i], ends[i + 1]) for i, each in enumerate(variables)}
        self._terms, self._own_entries = start, ends[-1]
        if self._curved:
            expression = cp.hstack(list(self._curved.values()))
            used, level = expression.variables(), cp.Variable(expression.size)
            self._arguments = np.concatenate([entries[variable.id] for variable in used])
            self._epigraph = _Form(0, [expression <= level], [level], used, owner, keeps_parameters)
        self._layout = {
            name: entries[variable.id].reshape(variable.shape)
            for name, variable in zip(_distinct_names(variables), variables, strict=True)
        }

    def is_of(self, problem: Any, roles: Mapping[str, Mapping[str, Any]]) -> bool:
        return problem is self._problem and _identities(roles) == _identities(self._roles)

    def solver(self) -> ConicSolver:
        """For the Parameters' current values."""
        for each in self._parameters:
            if (each.value if each.sparse_idx is None else each.value_sparse) is None:
                raise InputError(
                    f"The Parameter {each.name()} of {self._owner} has no value. Set its .value."
                )
        program, readout, units = self._whole.program()
        limits: list[tuple[Indices, Affine | Epigraph]] = []
        if self._affine:
            rows = np.arange(self._own_entries, len(readout.offset))
            limits.append((_places(self._affine), readout.rows(rows)))
        if self._curved:
            epigraph, inputs, its_units = self._epigraph.program()
            places, arguments = _places(self._curved), readout.rows(self._arguments)
            limits.append((places, Epigraph(epigraph, inputs, its_units[: len(places)], arguments)))
        figures = program, units[: self._terms], self._couplings, limits, readout
        return ConicSolver(*figures, self._layout, self._owner)


def _identities(roles: Mapping[str, Mapping[str, Any]]) -> dict[tuple[str, str], int]:
    return {(role, name): id(roles[role][name]) for role in roles for name in roles[role]}


def _places(limits: dict[int, Any]) -> Indices:
    """Where limits lie among the terms, given where each starts."""
    return np.concatenate([start + np.arange(limit.size) for start, limit in limits.items()])


def _flat(expression: Any) -> Any:
    if expression.ndim == 1:
        return expression
    return cp.reshape(expression, (expression.size,), order="C")


def _distinct_names(variables: list[Any]) -> list[str]:
    given = {variable.name() for variable in variables}
    names: dict[str, None] = {}
    for variable in variables:
        name, count = variable.name(), 1
        while name in names or (count > 1 and name in given):
            count += 1
            name = f"{variable.name()}_{count}"
        names[name] = None
    return list(names)


class _Form:
    """A problem whose `leading` variables come first, and from which expressions can be `read`.

    CVXPY replaces variables that have attributes. So each expression to read is set equal to a
    probe, and the rows of those equations are taken out again as a map.
    """

    def __init__(
        self,
        cost: Any,
        constraints: list[Any],
        leading: list[Any],
        read: list[Any],
        owner: str,
        keeps_parameters: bool,
    ) -> None:
        probes = [cp.Variable(expression.size) for expression in read]
        equations = [_flat(each) == probe for each, probe in zip(read, probes, strict=True)]
        if not leading:  # a program needs a variable
            leading = [cp.Variable(1)]
            equations.append(leading[0] == 0)
        self._problem = cp.Problem(cp.Minimize(cost), constraints + equations)
        self._leading, self._probes, self._owner = leading, probes, owner
        self._keeps_parameters = keeps_parameters and self._problem.is_dpp()

    def program(self) -> tuple[Program, Affine, Vector]:
        """With the map from its x to what is read, and x's units."""
        try:
            with _without_advice():
                data, _, inverse = self._problem.get_problem_data(
                    cp.CLARABEL, ignore_dpp=not self._keeps_parameters
                )
        except (ValueError, NotImplementedError, cp.SolverError, cp.DCPError) as error:
            words = f"CVXPY cannot compile the subproblem of {self._owner}: {error}"
            raise InputError(words) from error
        return _program(data, inverse, self._leading, self._probes, self._owner)


def _without_advice() -> AbstractContextManager[object]:
    """CVXPY's, on the speed of compiling. From another thread, it would silence the user's too."""
    is_main = threading.current_thread() is threading.main_thread()
    return warnings.catch_warnings(action="ignore") if is_main else nullcontext()


def _program(
    data: Any, inverse: Any, leading: list[Any], probes: list[Any], owner: str
) -> tuple[Program, Affine, Vector]:
    starts = data[cp.settings.PARAM_PROB].var_id_to_col
    first, probed = (
        np.array([starts[each.id] + i for each in group for i in range(each.size)], dtype=np.intp)
        for group in (leading, probes)
    )
    matrix, bound, width = sparse.csr_array(data["A"], copy=True), data["b"], len(data["c"])
    # Equilibration would make real constraints of what rounding has left over.
    peaks = abs(matrix).max(axis=0).toarray().ravel()[matrix.indices]
    matrix.data[abs(matrix.data) < ROUNDING * np.minimum(peaks, 1)] = 0
    matrix.eliminate_zeros()
    columns = np.concatenate([first, np.setdiff1d(np.arange(width), np.append(first, probed))])
    marks = matrix[:, probed].tocsc()
    matrix = matrix[:, columns]
    signs = -1 / marks.data
    readout = Affine(
        sparse.csr_array(sparse.diags_array(signs) @ matrix[marks.indices]),
        -signs * bound[marks.indices],
    )

    dims = data["dims"]
    is_kept = np.ones(len(bound), dtype=bool)
    is_kept[marks.indices] = False
    inequalities = slice(dims.zero, dims.zero + dims.nonneg)
    is_kept[inequalities] = bound[inequalities] != np.inf
    cones = [Cone("second-order", size) for size in dims.soc]
    cones += [Cone("semidefinite", order * (order + 1) // 2) for order in dims.psd]
    cones += [Cone("exponential", 3)] * dims.exp
    cones += [Cone("power", 3, (float(power), 1 - float(power))) for power in dims.p3d]
    for powers in getattr(dims, "pnd", ()):
        cones.append(Cone("power", len(powers) + 1, tuple(map(float, powers))))
    program = Program(
        sparse.csr_array(data.get("P", (width, width)), dtype=float)[columns][:, columns],
        data["c"][columns],
        float(inverse[-1][cp.settings.OFFSET]),
        matrix[is_kept],
        bound[is_kept],
        dims.zero - len(probed),
        int(is_kept[inequalities].sum()),
        tuple(cones),
    )
    numbers = program.hessian.data, program.slope, program.constant, matrix.data, program.bound
    if not all(np.isfinite(part).all() for part in numbers):
        raise InputError(
            f"The subproblem of {owner} has data that works out as NaN or infinite. Look for a "
            "division by 0, or an infinite bound on the wrong side."
        )
    program, units = program.equilibrated()
    return program, readout.in_units(units), units
