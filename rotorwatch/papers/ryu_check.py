"""The plant of Ryu, Son and Kwon, and the check of a filter's bound on one window, in NumPy alone.

x⁺ = (A + H1 F E) x + G g(x) + B w      y = (C + H2 F E) x + H h(x) + D w      z = L x      ‖F‖ ≤ 1
x̂⁺ = Â x̂ + G g(x̂) + Kⱼ [y − Ĉ x̂ − H h(x̂)]      ‖Δg‖ ≤ ‖V1 Δx‖      ‖Δh‖ ≤ ‖V2 Δx‖
"""

from typing import NamedTuple

import numpy as np

from rotorwatch.design.lipschitz import is_positive_definite
from rotorwatch.devices.quantities import Array
from rotorwatch.papers.problem import Solution


class FirPlant(NamedTuple):
    """A part that the plant lacks has matrices without rows or columns. Without R, Theorem 3 finds one."""

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array
    G: Array
    H: Array
    V1: Array
    V2: Array
    H1: Array
    H2: Array
    E: Array
    R: Array | None
    horizon: int


def failed_condition(plant: FirPlant, solution: Solution) -> str | None:
    """The bounded real lemma on (x, x − x̂), backwards through the window. It uses neither of the design's equations."""
    A, B, C, D, L, G, H, V1, V2, H1, H2, E, R, horizon = plant
    n, robust, gamma = len(A), bool(E.size), solution.figures["gamma"]
    epsilon = solution.figures["epsilon"] if robust else 1.0
    A_hat, C_hat = solution.certificate["A_hat"], solution.certificate["C_hat"]
    R = solution.certificate["R"] if R is None else R
    if (solution.gain.shape, A_hat.shape, C_hat.shape, R.shape) != ((horizon * n, len(C)), A.shape, C.shape, A.shape):
        return "one gain for each step of the horizon, with Â, Ĉ and R of the plant's sizes"
    if not (0 < gamma < np.inf and 0 < epsilon < np.inf and is_positive_definite(R)):
        return "γ > 0, ε > 0 and R > 0"
    if not robust and not (np.array_equal(A_hat, A) and np.array_equal(C_hat, C)):
        return "Â = A and Ĉ = C"
    zero = np.zeros_like(A)
    kept = slice(0 if robust else n, None)  # the nominal error does not depend on x, which may be unstable
    on_x, on_error = epsilon**2 * E.T @ E + V1.T @ V1, L.T @ L + V1.T @ V1 + V2.T @ V2
    weight = np.block([[on_x, zero], [zero, on_error]])[kept, kept]
    Y = np.block([[zero, zero], [zero, L.T @ L]])[kept, kept]
    for step, K in reversed(list(enumerate(solution.gain.reshape(horizon, n, -1)))):
        closed = np.block([[A, zero], [A - A_hat - K @ (C - C_hat), A_hat - K @ C_hat]])[kept, kept]
        # The inputs are γw, εFEx, g(x), Δg and Δh.
        to_x = [B / gamma, H1 / epsilon, G, 0 * G, 0 * K @ H]
        to_error = [(B - K @ D) / gamma, (H1 - K @ H2) / epsilon, 0 * G, G, -K @ H]
        inputs = np.block([to_x, to_error])[kept]
        room, cross = np.eye(inputs.shape[1]) - inputs.T @ Y @ inputs, inputs.T @ Y @ closed
        if not is_positive_definite(room):
            return f"the bound γ on the disturbance at step {step} of the window"
        Y = closed.T @ Y @ closed + cross.T @ np.linalg.solve(room, cross) + weight
        Y = (Y + Y.T) / 2
    start = np.vstack([np.eye(n), np.eye(n)])[kept]  # x̂ starts at zero, so the first error is x
    return None if is_positive_definite(gamma**2 * R - start.T @ Y @ start) else "the bound γ²R on the first state"
