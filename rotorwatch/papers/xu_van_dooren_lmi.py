"""Xu and Van Dooren's inequality (22), written apart from the check. With G and H empty it is their (44)."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.design.solver import at_least, best_margin, solve, symmetric
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import NoDesignError
from rotorwatch.papers.problem import Solution

MARGIN = 1e-7


def inequality(m: Matrices, P1: Any, P2: Any, Q1: Any, Q2: Any, Z: Any, epsilon: Any, gamma: Any) -> Any:
    """The left side of (22), for variables or numbers. Each signal is the matrix that picks it from their stack."""
    widths = [m[name].shape[1] for name in ("A", "A", "A", "A", "B", "M1", "G", "G", "H", "M3")]
    # The proof bounds the uncertainty twice: as p in the dynamics, and as q in z.
    x, e, xd, ed, w, p, g, dg, dh, q = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])

    def squares(*signals: Array) -> Array:
        return np.asarray(sum(signal.T @ signal for signal in signals))

    shared = m["B"] @ w + m["M1"] @ p
    innovation = m["C"] @ e + m["Cd"] @ ed + m["H"] @ dh + m["D"] @ w + m["M2"] @ p
    half = x.T @ P1 @ (m["A"] @ x + m["Ad"] @ xd + m["G"] @ g + shared)
    half = half + e.T @ (P2 @ (m["A"] @ e + m["Ad"] @ ed + m["G"] @ dg + shared) - Z @ innovation)
    stored = x.T @ Q1 @ x - xd.T @ Q1 @ xd + e.T @ Q2 @ e - ed.T @ Q2 @ ed
    reach = squares(m["N1"] @ x + m["N2"] @ xd)
    slopes = squares(m["S1g"] @ x, m["S2g"] @ xd, m["S1g"] @ e, m["S2g"] @ ed, m["S1h"] @ e, m["S2h"] @ ed)
    slack = reach - squares(p), 2 * slopes - squares(g, dg, dh), reach - squares(q)
    supply = squares(m["E"] @ e + m["Ed"] @ ed + m["M3"] @ q) - gamma * squares(w)
    return half + half.T + stored + supply + sum(epsilon[i] * term for i, term in enumerate(slack))


def least_gamma(plant: Matrices, failed: Callable[[Solution], str | None], solver: str | None) -> Solution:
    for name, matrix in (("A", plant["A"]), ("A + Ad", plant["A"] + plant["Ad"])):
        if (growth := np.linalg.eigvals(matrix).real.max()) >= 0:
            raise NoDesignError(f"Theorem 3.1 needs {name} stable, but it has an eigenvalue of real part {growth:.4g}")

    # Time, y, w and z are rescaled to unit size, so that one margin suits their units.
    m = dict(plant)

    def rescale(by: str, others: str = "") -> float:
        scale = float(np.linalg.norm(np.concatenate([m[name].ravel() for name in by.split()]))) or 1.0
        m.update({name: m[name] / scale for name in f"{by} {others}".split()})
        return scale

    rate, y = rescale("A", "Ad B M1 G"), rescale("C Cd", "D M2 H")
    w, z = rescale("B D"), rescale("E Ed", "M3")
    P1, P2, Q1, Q2 = (symmetric(len(m["A"])) for _ in range(4))
    Z, epsilon, gamma = cp.Variable(m["C"].T.shape), cp.Variable(3), cp.Variable()
    positive = [P1, P2, Q1, Q2, cp.diag(epsilon)]

    def answer() -> Solution | None:
        values = {"P1": P1.value / rate, "P2": P2.value / rate, "Q1": Q1.value, "Q2": Q2.value}
        certificate = {name: z**2 * value for name, value in (values | {"epsilon": epsilon.value[None]}).items()}
        level = abs(float(gamma.value)) * (w * z) ** 2 * 1.00001
        L = np.linalg.lstsq(P2.value, Z.value)[0] * rate / y
        solution = Solution(L, {"gamma": level, "l2_gain": math.sqrt(level)}, certificate)
        return None if failed(solution) else solution

    def margin(name: str) -> float | None:
        # Without z the inequality is homogeneous, and solvable exactly when (22) is for some γ.
        silent = m | {key: 0 * m[key] for key in ("E", "Ed", "M3")}
        form = inequality(silent, P1, P2, Q1, Q2, Z, epsilon, gamma)
        return best_margin([-form, *positive], [cp.trace(P1 + P2) == 1, epsilon <= 1e6, gamma <= 1e6], name)

    matrices = [-inequality(m, P1, P2, Q1, Q2, Z, epsilon, gamma), *positive]
    why_not = (
        "Theorem 3.1's inequality has no solution for any γ. It needs a plant that is stable for every delay; "
        "shrink Ad, the uncertainty or the Lipschitz bounds"
    )
    return solve(gamma, [at_least(matrix, MARGIN) for matrix in matrices], answer, solver, why_not, margin)
