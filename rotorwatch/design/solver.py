"""Semidefinite programs: Clarabel first, SCS as a second opinion, and our own eigenvalues as the judge."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from rotorwatch.errors import InputError, NoDesignError, SolverError

T = TypeVar("T")

SOLVERS: dict[str, dict[str, Any]] = {
    # Clarabel 0.11.1 panics while decomposing these inequalities. They are too small to gain from threads.
    "clarabel": {"chordal_decomposition_enable": False, "max_threads": 1, "tol_gap_rel": 1e-5, "tol_gap_abs": 1e-5},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": 20},
}
# For problems that are scaled well and keep a margin of their own: quick settings, then some for after a breakdown.
_LOOSE = {"tol_feas": 1e-6, "tol_gap_rel": 1e-3, "tol_gap_abs": 1e-3}
ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [
        _LOOSE | {"static_regularization_constant": 1e-7, "iterative_refinement_enable": False},
        _LOOSE | {"static_regularization_constant": 1e-6, "equilibrate_enable": False, "max_iter": 60},
    ],
    "scs": [{"eps_abs": 1e-6, "eps_rel": 1e-6}],
}


def solver_order(choice: str | None) -> list[str]:
    if choice is None:
        return list(SOLVERS)
    if choice.lower() == "ecos":
        raise InputError("ECOS has no semidefinite cone, so it cannot solve these inequalities; use clarabel or scs")
    if choice.lower() not in SOLVERS:
        raise InputError(f"unknown solver {choice!r}; use clarabel or scs")
    return [choice.lower()]


def symmetric(size: int) -> Any:
    return cp.Variable((size, size), symmetric=True)


def at_least(matrix: Any, margin: Any) -> Any:
    """matrix ⪰ margin·I, for a matrix that is symmetric by construction."""
    return (matrix + matrix.T) / 2 >> margin * np.eye(matrix.shape[0])


def schur(corner: Any, squares: Sequence[tuple[Any, Any]]) -> Any:
    """The matrix that is positive definite exactly when corner − Σ Xᵀ W⁻¹ X is, for `squares` of (X, W)."""
    rows = [[corner, *(X.T for X, _ in squares)]]
    for i, (X, W) in enumerate(squares):
        blocks = (W if i == j else np.zeros((W.shape[0], V.shape[0])) for j, (_, V) in enumerate(squares))
        rows.append([X, *blocks])
    return cp.bmat(rows)


def _run(problem: Any, solver: str, **settings: Any) -> str:
    """Solve, and give the status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver.upper(), **SOLVERS[solver] | settings)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel's Rust core is not an Exception
        return f"stopped with {type(error).__name__}"
    return str(problem.status)


def attempt(cost: Any, constraints: list[Any], solver: str | None) -> bool:
    """Minimise `cost`; False if the solver finds no answer. Only one that crashes is followed by the next."""
    problem, outcomes = cp.Problem(cp.Minimize(cost), constraints), []
    for name in solver_order(solver):
        for settings in ATTEMPTS[name]:
            status = _run(problem, name, **settings)
            if not status.startswith("stopped"):
                return status.startswith(cp.OPTIMAL)
        if status.endswith("SolverError"):  # as it often does where there is no answer
            return False
        outcomes.append(f"{name}: {status}")
    raise SolverError(f"the solver failed ({'; '.join(outcomes)}). A design may still exist")


def best_margin(matrices: list[Any], bounds: list[Any], solver: str) -> float | None:
    """The largest t with every matrix ⪰ t·I, or None if the solver cannot tell.

    Solvers often break down on an infeasible problem. This one is always feasible, so it gives a second verdict.
    """
    margin = cp.Variable()
    problem = cp.Problem(cp.Maximize(margin), bounds + [at_least(matrix, margin) for matrix in matrices])
    return float(margin.value) if _run(problem, solver).startswith(cp.OPTIMAL) else None


def solve(
    cost: Any,
    constraints: list[Any],
    answer: Callable[[], T | None],
    solver: str | None,
    why_not: str,
    margin: Callable[[str], float | None] = lambda solver: None,
) -> T:
    """Minimise `cost`. `answer` reads the variables and gives None unless they pass its own check.

    Only a proof of infeasibility, or a negative `margin`, becomes NoDesignError(why_not). The rest is SolverError.
    """
    problem = cp.Problem(cp.Minimize(cost), constraints)
    outcomes = []
    for name in solver_order(solver):
        status = _run(problem, name)
        if status.startswith(cp.OPTIMAL):
            if (result := answer()) is not None:
                return result
            status = "its answer fails the recheck"
        if status == cp.INFEASIBLE or (margin(name) or 0) < -1e-4:
            raise NoDesignError(why_not)
        outcomes.append(f"{name}: {status}")
    raise SolverError(
        f"the solver failed ({'; '.join(outcomes)}). A design may still exist, but only just: ask for less"
    )
