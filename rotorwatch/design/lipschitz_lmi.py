"""Theorems 5 and 6 as linear matrix inequalities, written apart from the check in `lipschitz`."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from rotorwatch.design.lipschitz import CertifiedGain, LipschitzPlant, failed_condition
from rotorwatch.design.solver import at_least, schur, solve, symmetric
from rotorwatch.devices.quantities import Array, spectral_radius
from rotorwatch.errors import NoDesignError

MARGIN = 1e-6


def solve_lipschitz(plant: LipschitzPlant, gain: Array | None = None, solver: str | None = None) -> CertifiedGain:
    """The gain with the least μ, or with `gain` given, the least μ that can be certified for it."""
    A, C, D, H, U = plant.A, plant.C, plant.D, plant.H, plant.uncertainty
    p, k, n, m = plant.arrival_probability, plant.weights, len(A), len(C)
    theorem = f"Theorem {6 if U else 5}"
    _require_radius(theorem, "ρ(A)", A, k.state, "try another frame rate")
    if gain is not None:
        _require_radius(theorem, "ρ(A − γ̄LC)", A - p * gain @ C, k.error, "try another gain")

    P1, P2, P3, Q = (symmetric(n) for _ in range(4))
    G = cp.Variable((n, m)) if gain is None else P1 @ gain
    eta, mu2, epsilon = cp.Variable(), cp.Variable(), cp.Variable(4)
    # w is rescaled so that μ² is of the size of the other unknowns, and one margin suits them all.
    scale = float(np.linalg.norm(D, 2)) or 1.0
    D = D / scale
    eye, zero = np.eye(n), np.zeros((n, n))
    f2, g2 = eta * plant.lipschitz_f**2 * eye, plant.lipschitz_g**2 * (1 if U else k.gain) * eye
    closed = P1 @ A - p * G @ C

    ee = H.T @ H + (1 + plant.delay_samples[1] - plant.delay_samples[0]) * Q - P1 + k.f_and_w * f2 + p**2 * g2
    xx = k.state_f_and_w * f2 - P2 + p**2 * g2
    dd = k.state_f_and_w * f2 - P3 + p * g2
    ww = D.T @ ((k.f_and_w if U else k.f_and_w - 1) * P1 + k.state_f_and_w * (P2 + P3)) @ D - mu2 * np.eye(D.shape[1])
    ew, xw, dw = closed.T @ D, A.T @ P2 @ D, A.T @ P3 @ D
    constraints = [at_least(Q, MARGIN), at_least(schur(np.eye(m), [(G, P1 / (10 if U else 1))]), MARGIN)]
    if U:
        xx += (10 * epsilon[1] + 4 * epsilon[2]) * (U.N1.T @ U.N1)
        dd += 4 * epsilon[3] * (U.N1.T @ U.N1) + 10 * p * epsilon[0] * (U.N2.T @ U.N2)
        for i, (X, P) in enumerate(((G @ U.M2, P1), (P1 @ U.M1, P1), (P2 @ U.M1, P2), (P3 @ U.M1, P3))):
            constraints.append(at_least(schur(epsilon[i] * np.eye(X.shape[1]), [(X, P)]), MARGIN))
    else:
        xw += p * C.T @ G.T @ D
    corner = cp.bmat([[ee, zero, zero, ew], [zero, xx, zero, xw], [zero, zero, dd, dw], [ew.T, xw.T, dw.T, ww]])

    e, x, delayed = (np.eye(n, corner.shape[0], i * n) for i in range(3))
    squares: list[tuple[Any, Any]] = [
        (closed @ e, P1 / k.error),
        (closed @ e, k.f_and_w * (eta * eye - P1)),
        (p * G @ C @ x, P1 / (k.gain if U else k.gain - 1)),
        (math.sqrt(p) * G @ C @ delayed, P1 / k.gain),
    ]
    for P, part in ((P2, x), (P3, delayed)):
        squares += [(P @ A @ part, P / k.state), (P @ A @ part, k.state_f_and_w * (eta * eye - P))]
    constraints.append(at_least(schur(-corner, squares), MARGIN))

    def answer() -> CertifiedGain | None:
        values = {"P1": P1.value, "P2": P2.value, "P3": P3.value, "Q": Q.value, "eta": np.atleast_2d(eta.value)}
        if U:
            values["epsilon"] = np.atleast_2d(epsilon.value)
        L = np.linalg.lstsq(P1.value, G.value)[0] if gain is None else gain
        result = CertifiedGain(L, scale * math.sqrt(abs(mu2.value)) * 1.0001, values)
        return None if failed_condition(plant, result) else result

    why_not = (
        f"{theorem} has no solution for ρ1 = {plant.lipschitz_f:.3g} and ρ2 = {plant.lipschitz_g:.3g}; "
        "shrink the region or the uncertainty"
    )
    # The small price on η keeps it bounded when ρ1 = 0.
    return solve(mu2 + 1e-6 * eta, constraints, answer, solver, why_not)


def _require_radius(theorem: str, name: str, matrix: Array, weight: int, remedy: str) -> None:
    radius, limit = spectral_radius(matrix), 1 / math.sqrt(weight)
    if radius >= limit:
        raise NoDesignError(f"{theorem} needs {name} < {limit:.4f}, and here it is {radius:.4f}; {remedy}")
