"""Integrates the equations for P(t): (13) and (14) of Theorem 1, or (20) of Theorem 2."""

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.papers.basin_plant import DelayPlant


def integrate_riccati(plant: DelayPlant, time: Array, gamma: float, lags: int, drift: Array | None) -> Array:
    """P[k, i] is Pᵢ at time[k], by Heun's rule, and ends early if it overflows.

    `drift` is AΨ in (20), or None for Theorem 1, whose P₁ … P_lags start one delay after another.
    """
    A, B, C, L = plant.A(time), plant.B(time), plant.C(time), plant.L(time) / gamma
    step, per_delay = time[1], round(plant.delay / time[1])
    P = np.zeros((len(time), lags + 2, *plant.R.shape))  # the last stays zero, and closes the chain
    P[0, 0] = np.linalg.inv(plant.R)

    def slope(k: int, started: int) -> Array:
        i = np.arange(started + 1)
        then = k - per_delay * i
        cross = B[k] @ B[then].mT - P[k, 0] @ (C[k].T @ C[then] - L[k].T @ L[then]) @ P[then, 0]
        total: Array = (cross + cross.mT) / 2
        coupling = A[k] @ P[k, 1].T if drift is None else drift[k] @ P[k, 0]
        total[0] += coupling + coupling.T
        if started:
            total[1:] += A[k] @ P[k - per_delay, :started] + P[k, 2 : started + 2] @ A[then[1:]].mT
        return total

    with np.errstate(all="ignore"):
        for k in range(len(time) - 1):
            started = min(lags, k // per_delay)
            now, first = P[k, : started + 1], slope(k, started)
            P[k + 1, : started + 1] = now + step * first
            P[k + 1, : started + 1] = now + step / 2 * (first + slope(k + 1, started))
            if not np.abs(P[k + 1]).max() < 1e100:
                return P[: k + 1, :-1]
    return P[:, :-1]
