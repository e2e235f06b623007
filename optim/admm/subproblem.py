"""One agent's CVXPY problem and its ties to the others, checked as it is given."""

import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from scipy import sparse

from anylag.common.errors import InputError
from anylag.optim.admm.local import LocalSolver, Role

if TYPE_CHECKING:
    from anylag.optim.admm.canonical import Compiled

_ROLES = get_args(Role)
_CVXPY_LOCK = threading.Lock()  # agents in one process may share CVXPY's objects, and its counters


class Subproblem:
    """One agent's part of a problem that several agents solve together.

    `problem` is a `cvxpy.Problem` that is convex by CVXPY's DCP rules, with real, continuous
    variables. Its objective is the agent's cost; for `Maximize`, the cost is minus the objective.

    The others map names to CVXPY expressions, or to constants. Among the agents that use a name:

    - `shared` expressions are equal. They must be affine.
    - `balance` expressions add up to 0. They must be affine.
    - `limit` expressions add up to at most 0. They may be any convex expression.

    A name has the same role and shape for all who use it, and shape () is not shape (1,). An
    expression may use variables that `problem` does not. A generator and a load:

        output = cp.Variable(bounds=[0, 80], name="output")
        Subproblem(cp.Problem(cp.Minimize(3 * output)), balance={"power": output})
        Subproblem(cp.Problem(cp.Minimize(0)), balance={"power": -50})

    Parameters are read when the subproblem is handed to a run, or to `Agent.update`. The problem
    and its variables are left as they are: the values are in the result, under each variable's
    `name()`. If names repeat, the later ones end in `_2`, `_3` and so on.

    A problem that is infeasible by itself, or unbounded even with these expressions held in place,
    is refused. Linear and quadratic programs are the quickest to update.

    This needs the extra `cvxpy`: pip install "anylag[cvxpy]".
    """

    def __init__(
        self,
        problem: Any,
        shared: Mapping[str, Any] | None = None,
        balance: Mapping[str, Any] | None = None,
        limit: Mapping[str, Any] | None = None,
    ) -> None:
        _check_problem(problem)
        self.problem = problem
        self.shared = _expressions("shared", shared)
        self.balance = _expressions("balance", balance)
        self.limit = _expressions("limit", limit)
        roles: dict[str, str] = {}
        for role in _ROLES:
            for name in getattr(self, role):
                if roles.setdefault(name, role) != role:
                    raise InputError(
                        f"The name {name!r} is in both {roles[name]} and {role}. "
                        "A name has one role, so rename one of them."
                    )


def compile_subproblem(subproblem: Subproblem, owner: str) -> LocalSolver:
    """A solver for the Parameters' current values. It pickles, and runs without CVXPY."""
    return Recompiler(owner, keeps_parameters=False).solver(subproblem)


class Recompiler:
    """Compiles a subproblem once, however often its Parameters change, if it follows DPP."""

    def __init__(self, owner: str, *, keeps_parameters: bool = True) -> None:
        self._owner, self._keeps_parameters = owner, keeps_parameters
        self._compiled: Compiled | None = None

    def solver(self, subproblem: Subproblem) -> LocalSolver:
        with _CVXPY_LOCK:
            try:
                # Parameters and attributes may have changed since the constructor saw them.
                checked = Subproblem(subproblem.problem, *(getattr(subproblem, r) for r in _ROLES))
            except InputError as error:
                raise InputError(
                    f"The subproblem of {self._owner} cannot be used. {error}"
                ) from None

            from anylag.optim.admm.canonical import Compiled

            roles = {role: getattr(checked, role) for role in _ROLES}
            if not (self._compiled and self._compiled.is_of(checked.problem, roles)):
                self._compiled = Compiled(
                    checked.problem, roles, self._owner, self._keeps_parameters
                )
            return self._compiled.solver()


def _cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        raise InputError(
            'A Subproblem needs CVXPY. Install it with: pip install "anylag[cvxpy]"'
        ) from None
    return cvxpy


def _check_problem(problem: Any) -> None:
    cp = _cvxpy()
    if not isinstance(problem, cp.Problem):
        raise InputError(
            f"A Subproblem's problem must be a cvxpy.Problem, not a {type(problem).__name__}. "
            "Give cp.Problem(cp.Minimize(cost), constraints)."
        )
    parts = {"The objective": problem.objective}
    parts |= {f"constraints[{index}]": part for index, part in enumerate(problem.constraints)}
    for place, part in parts.items():
        if isinstance(part, cp.constraints.FiniteSet):
            raise InputError(f"{place} is a FiniteSet, which is not convex. Relax it to bounds.")
        _check_leaves(place, part)
        if not part.is_dcp():
            raise InputError(
                f"{place} is not convex by CVXPY's DCP rules: {_brief(part)}. "
                "Rewrite it with CVXPY's atoms, so that its is_dcp() is true."
            )


def _expressions(role: str, given: object) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"{role} must be a dict from names to expressions, not a {type(given).__name__}. "
            f'Write {role}={{"name": expression}}.'
        )
    expressions = {}
    for name, value in given.items():
        if not (isinstance(name, str) and name):
            raise InputError(f"{role} has the name {_brief(name)!r}. Give a non-empty string.")
        place = f"{role}[{name!r}]"
        expression = expressions[name] = _expression(place, value)
        _check_leaves(place, expression)
        if role == "limit" and not expression.is_convex():
            raise InputError(
                f"{place} is not convex by CVXPY's DCP rules: {_brief(expression)}. "
                "Limits add up to at most 0, so negate a concave amount that must be reached."
            )
        if role != "limit" and not expression.is_affine():
            raise InputError(
                f"{place} is not affine: {_brief(expression)}. Give an affine expression, "
                "or use limit for convex ones that add up to at most 0."
            )
    return expressions


def _expression(place: str, value: Any) -> Any:
    cp = _cvxpy()
    if isinstance(value, cp.Expression) and value.size:
        return value
    try:
        array = np.array(value.toarray() if sparse.issparse(value) else value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(
            f"{place} must be a CVXPY expression, a number or an array of numbers, and not empty; "
            f"this {type(value).__name__} is not. Join several expressions with cp.hstack."
        )
    return cp.Constant(array)


def _check_leaves(place: str, part: Any) -> None:
    for variable in part.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise InputError(
                f"{place} has the integer or boolean variable {variable.name()}, which is not "
                "convex. Make it continuous, within bounds."
            )
    if any(leaf.is_complex() for leaf in part.variables() + part.parameters() + part.constants()):
        raise InputError(
            f"{place} has complex values. Write their real and imaginary parts separately."
        )
    for values, is_bound in _data(part):
        if np.isnan(values).any() or not (is_bound or np.isfinite(values).all()):
            raise InputError(
                f"{place} has data that is NaN or infinite. Give finite numbers; "
                "only a bound may be infinite."
            )


def _data(part: Any) -> Iterator[tuple[Any, bool]]:
    """The values of constants and Parameters, and whether each is in an inequality's bound."""
    is_inequality = isinstance(part, _cvxpy().constraints.Inequality)
    for side in part.args if is_inequality else [part]:
        for leaf in side.constants() + side.parameters():
            value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
            if value is not None:
                values = sparse.coo_array(value).data if sparse.issparse(value) else value
                yield values, is_inequality and side.is_constant()


def _brief(part: object) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= 80 else text[:79] + "…"
