"""The Riccati equations of Ryu, Son and Kwon. Inputs are divided by γ here, so Q stands for the paper's S/γ²."""

from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from rotorwatch.design.lipschitz import is_positive_definite
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import NoDesignError
from rotorwatch.papers.problem import Solution
from rotorwatch.papers.ryu_check import FirPlant

LEAST, MOST = 1e-6, 1e6
MARGIN = 1.001  # at the very least γ, rounding would decide the check


def _stabilising(A: Array, B: Array, Q: Array, R: Array, S: Array, why_not: str) -> Array:
    """SciPy may answer an indefinite equation that has no solution, so the residual decides."""
    with suppress(ValueError):
        X: Array = solve_discrete_are(A, B, Q, R, s=S)
        cross = A.T @ X @ B + S
        residual = A.T @ X @ A - X - cross @ np.linalg.solve(R + B.T @ X @ B, cross.T) + Q
        if is_positive_definite(X) and np.abs(residual).max() <= 1e-9 * np.abs(X).max():
            return X
    raise NoDesignError(why_not)


def central_filter(plant: FirPlant, gamma: float, epsilon: float, nu: float) -> Solution:
    """The filter of Theorem 2, 3 or 4 at this γ and ε. Raises NoDesignError naming the condition that fails."""
    A, B, C, D, L, G, H, V1, V2, H1, H2, E, R, horizon = plant
    B, D = np.hstack([B / gamma, H1 / epsilon]), np.hstack([D / gamma, H2 / epsilon])
    figures, P = {"gamma": gamma}, np.zeros_like(A)
    spread: Array = np.eye(B.shape[1])
    if E.size:
        B1, why_not = np.hstack([B, G]), "condition (a), a stabilising P > 0 with I − γ⁻²B1ᵀPB1 > 0, fails"
        eye, weight = np.eye(B1.shape[1]), epsilon**2 * E.T @ E + V1.T @ V1 + nu * np.eye(len(A))
        P = _stabilising(A, B1, weight, -eye, 0 * B1, why_not)
        if not is_positive_definite(room := eye - B1.T @ P @ B1):
            raise NoDesignError(why_not)
        # Completing the square leaves a worst input, linear in x, and a remainder with covariance M² = room⁻¹.
        worst = np.linalg.solve(room, B1.T @ P @ A)[: len(spread)]
        spread = np.asarray(np.linalg.inv(room), float)[: len(spread), : len(spread)]
        A, C, figures = A + B @ worst, C + D @ worst, figures | {"epsilon": epsilon}
    BB, BD, DD = B @ spread @ B.T + G @ G.T, B @ spread @ D.T, D @ spread @ D.T + H @ H.T
    L, certificate = np.vstack([L, V1, V2]), {"A_hat": A, "C_hat": C}
    eye = np.eye(len(L))
    if R is None:
        why_not = "the condition of Theorem 3, a stabilising S > 0, fails"
        Q = _stabilising(A.T, np.vstack([C, L]).T, BB, block_diag(DD, -eye), np.hstack([BD, 0 * L.T]), why_not)
        first = np.linalg.inv(gamma**2 * Q)
        certificate["R"] = (first + first.T) / 2
    elif is_positive_definite(gamma**2 * R - P):
        Q = np.asarray(np.linalg.inv(gamma**2 * R - P), float)
    else:
        raise NoDesignError("condition (a), P < γ²R, fails")
    gains = []
    for step in range(1 if R is None else horizon + 1):
        if not is_positive_definite(room := eye - L @ Q @ L.T):
            raise NoDesignError(f"the condition I − γ⁻²L̃SL̃ᵀ > 0 fails at step {step} of the window")
        Q = Q + Q @ L.T @ np.linalg.solve(room, L @ Q)
        gains.append(K := np.linalg.solve(C @ Q @ C.T + DD, C @ Q @ A.T + BD.T).T)
        closed, noise = A - K @ C, B - K @ D  # as a sum of squares, Q stays positive under rounding
        Q = closed @ Q @ closed.T + noise @ spread @ noise.T + G @ G.T + K @ H @ H.T @ K.T
        Q = (Q + Q.T) / 2
    return Solution(np.vstack(gains * horizon if R is None else gains[:-1]), figures, certificate)


def _failure(plant: FirPlant, gamma: float, epsilon: float, nu: float) -> str | None:
    try:
        central_filter(plant, gamma, epsilon, nu)
    except NoDesignError as error:
        return str(error)
    except np.linalg.LinAlgError:
        return "the Riccati equation is singular"
    return None


def least_gamma(plant: FirPlant, epsilon: float | None, nu: float) -> tuple[float, float]:
    """γ by bisection. Unless ε is given, it comes from a grid, which is refined twice around the best point."""
    search = epsilon is None and bool(plant.E.size)
    best, best_epsilon, failures = MOST, epsilon or 1.0, []
    if plant.R is None:  # the algebraic equation is too ill-conditioned at a huge γ to start from there
        best = next((10.0**power for power in range(-5, 6) if not _failure(plant, 10.0**power, 1, nu)), MOST)
    for decades, points in ((4, 129), (1 / 16, 9), (1 / 64, 9)) if search else ((0, 1),):
        # Coarse points go first: a good γ found early spares most of the bisections.
        grid = best_epsilon * np.logspace(-decades, decades, points)
        for trial in map(float, grid[np.argsort(-np.gcd(np.arange(points), 16), kind="stable")]):
            if failure := _failure(plant, best, trial, nu):
                failures.append(failure)
                continue
            low, best_epsilon = LEAST, trial
            while best > low * 1.0001:
                middle = (low * best) ** 0.5
                low, best = (middle, best) if _failure(plant, middle, trial, nu) else (low, middle)
    if best == MOST:
        furthest = next((failure for failure in failures if "(a)" not in failure), failures[0] if failures else "")
        raise NoDesignError(
            f"no γ below {MOST:g} was found{' for any ε tried' if search else ''}: {furthest}. The uncertainty or a "
            "nonlinearity may be too large; moving a factor between G and g, or H and h, changes the conditions"
        )
    return best * MARGIN, best_epsilon


def solve_fir(plant: FirPlant, gamma: float | None, epsilon: float | None, nu: float) -> Solution:
    with np.errstate(all="ignore"):
        least, epsilon = least_gamma(plant, epsilon, nu)
        if failure := _failure(plant, gamma or least, epsilon, nu):
            raise NoDesignError(f"at γ = {gamma or least:.5g}, {failure}; the least γ found is {least:.5g}")
        return central_filter(plant, gamma or least, epsilon, nu)
