"""From CVXPY's objects to plain arrays. Only compiling a subproblem imports this."""

import warnings
from collections.abc import Mapping
from typing import Any, cast

import cvxpy as cp
import numpy as np
from scipy import sparse

from anylag.common.arrays import Indices, Vector
from anylag.common.errors import InputError
from anylag.optim.admm.conic import ConicSolver, Epigraph
from anylag.optim.admm.local import Coupling, Role
from anylag.optim.admm.program import ROUNDING, Affine, Cone, Program


def conic_solver(problem: Any, roles: Mapping[str, Mapping[str, Any]], owner: str) -> ConicSolver:
    expressions = {name: roles[role][name] for role in roles for name in roles[role]}
    couplings = tuple(
        Coupling(name, cast(Role, role), tuple(map(int, expressions[name].shape)))
        for name, role in sorted((name, role) for role in roles for name in roles[role])
    )
    parts = [problem, *expressions.values()]
    variables = list({each.id: each for part in parts for each in part.variables()}.values())
    for part in parts + variables:
        for parameter in part.parameters():
            if (
                parameter.value if parameter.sparse_idx is None else parameter.value_sparse
            ) is None:
                raise InputError(
                    f"The Parameter {parameter.name()} of {owner} has no value. Set its .value."
                )

    terms, ties = [], []
    affine: dict[int, Any] = {}
    curved: dict[int, Any] = {}
    start = 0
    for coupling in couplings:
        term, expression = cp.Variable(coupling.size), _flat(expressions[coupling.name])
        terms.append(term)
        ties.append(expression <= term if coupling.role == "limit" else expression == term)
        if coupling.role == "limit":
            (affine if expression.is_affine() else curved)[start] = expression
        start += coupling.size

    cost = problem.objective.expr
    if isinstance(problem.objective, cp.Maximize):
        cost = -cost
    read = [*variables, *affine.values()]
    program, readout, units = _program(cost, problem.constraints + ties, terms, read, owner)
    ends = np.cumsum([0] + [variable.size for variable in variables])
    entries = {each.id: np.arange(ends[i], ends[i + 1]) for i, each in enumerate(variables)}
    limits: list[tuple[Indices, Affine | Epigraph]] = []
    if affine:
        limits.append((_places(affine), readout.rows(np.arange(ends[-1], len(readout.offset)))))
    if curved:
        expression = cp.hstack(list(curved.values()))
        used, level = expression.variables(), cp.Variable(expression.size)
        arguments = readout.rows(np.concatenate([entries[variable.id] for variable in used]))
        epigraph, inputs, its_units = _program(0, [expression <= level], [level], used, owner)
        limits.append(
            (_places(curved), Epigraph(epigraph, inputs, its_units[: level.size], arguments))
        )
    layout = {
        name: entries[variable.id].reshape(variable.shape)
        for name, variable in zip(_distinct_names(variables), variables, strict=True)
    }
    return ConicSolver(program, units[:start], couplings, limits, readout, layout, owner)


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


def _program(
    cost: Any, constraints: list[Any], leading: list[Any], read: list[Any], owner: str
) -> tuple[Program, Affine, Vector]:
    """The program, with the `leading` variables first; the map from its x to `read`; x's units.

    CVXPY replaces variables that have attributes. So each expression to read is set equal to a
    probe, and the rows of those equations are taken out again as the map.
    """
    probes = [cp.Variable(expression.size) for expression in read]
    equations = [_flat(expression) == probe for expression, probe in zip(read, probes, strict=True)]
    if not leading:  # a program needs a variable
        leading = [cp.Variable(1)]
        equations.append(leading[0] == 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # advice on the speed of compiling
            whole = cp.Problem(cp.Minimize(cost), constraints + equations)
            data, _, inverse = whole.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    except (ValueError, NotImplementedError, cp.SolverError, cp.DCPError) as error:
        raise InputError(f"CVXPY cannot compile the subproblem of {owner}: {error}") from error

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
