"""Theorems 1 to 4 as linear matrix inequalities, written apart from the checks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.design.solver import at_least, schur, solve, symmetric
from rotorwatch.errors import InputError, NoDesignError
from rotorwatch.papers.problem import Solution

MARGIN = 1e-7
# Gains of any size may reach the best ρ. This small price on LᵀPL steers the solver away from huge ones.
PRICE = 1e-9


class Aims(NamedTuple):
    """The plant file's keys of the same names."""

    epsilon: float
    mu: float | None
    max_rho: float | None
    gain_price: float


def solve_one_sided(
    given: Matrices, theorem: int, aims: Aims, failed: Callable[[Solution], str | None], solver: str | None
) -> Solution:
    """The largest ρ, or under Theorem 3 the least μ² − ρ."""
    epsilon = aims.epsilon
    A, C, D, H = (given[name] for name in "ACDH")
    m, n = len(C), H.shape[1]
    least_mu = max(float(np.linalg.norm(D, 2)) / math.sqrt(epsilon), 1e-9) * (1 + 1e-9)
    if aims.mu and aims.mu < least_mu:
        raise NoDesignError(f"Theorem {theorem} needs μ > ‖D‖/√ε = {least_mu:.4g}; raise mu or epsilon")
    if theorem < 3 and "Q" not in given and aims.max_rho is None and np.linalg.matrix_rank(C) == n:
        raise InputError("C measures every state, so ρ grows with the gain without bound; give max_rho")

    # P is of the order of 1/ε, so the unknowns are εP, εPL and ερ, which keeps them alike for every ε.
    P, P2, G, rho, mu2, size = symmetric(n), symmetric(n), cp.Variable((n, m)), *(cp.Variable() for _ in range(3))
    eye, S = np.eye(n), cp.hstack([G, P]) if theorem == 4 else P
    closed = P @ A[m:, m:] + G @ A[:m, m:] if theorem == 4 else P @ A - G @ C
    decay: Any = -(closed + closed.T)
    cost = PRICE * size - rho + aims.gain_price * cp.sum(cp.abs(G))
    constraints = [at_least(P, MARGIN), at_least(schur(size * np.eye(m), [(G, P)]), 0)]
    squares = [(S.T, np.eye(S.shape[1]))]
    if aims.max_rho is not None:
        constraints.append(rho <= epsilon * aims.max_rho)
    if "Q" in given:
        constraints.append(at_least(decay - epsilon * given["Q"], 1e3 * MARGIN))
        decay = epsilon * given["Q"]
    if theorem == 3:
        M1, N1, M2, N2 = (given[name] for name in ("M1", "N1", "M2", "N2"))
        M1, M2, w = M1 / math.sqrt(epsilon), M2 / math.sqrt(epsilon), D.shape[1]
        squares += [(M1.T @ P, np.eye(M1.shape[1])), (M2.T @ G.T, np.eye(M2.shape[1]))]
        state = -(A.T @ P2 + P2 @ A + 2 * rho * eye + epsilon * (2 * N1.T @ N1 + N2.T @ N2))
        pairs = [(M1.T @ P2, np.eye(M1.shape[1])), (D.T @ P2, mu2 * np.eye(w) - D.T @ D)]
        constraints += [at_least(P2, MARGIN), at_least(schur(state, pairs), MARGIN)]
        constraints += [mu2 <= epsilon * aims.mu**2] if aims.mu else []
        cost += mu2
    constraints.append(at_least(schur(decay - epsilon * H.T @ H - 2 * rho * eye, squares), MARGIN))

    def answer() -> Solution | None:
        L, certificate, mu = np.linalg.lstsq(P.value, G.value)[0], {"P": P.value / epsilon}, least_mu
        if theorem == 3:
            certificate["P2"] = P2.value / epsilon
            mu = min(max(mu, math.sqrt(abs(mu2.value) / epsilon) * (1 + 1e-6)), aims.mu or math.inf)
        for shortfall in np.logspace(-7, -3, 9):  # the solver may overstep the boundary a little
            claimed = float(rho.value - shortfall * (1 + abs(rho.value))) / epsilon
            solution = Solution(L, {"rho": claimed, "mu": mu, "condition_proved": 0.0}, certificate)
            if failed(solution) is None:
                return solution
        return None

    why_not = f"Theorem {theorem} has no solution; (A, C) must be detectable to meet (A − LC)ᵀP + P(A − LC) < −Q"
    return solve(cost, constraints, answer, solver, why_not if "Q" in given else f"Theorem {theorem} has no solution")
