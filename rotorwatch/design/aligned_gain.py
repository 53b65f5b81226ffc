"""How far a constant gain falls short of a Kalman filter, on average over the capability curve."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from rotorwatch.devices.machines.linearised import Linearised, Vertex
from rotorwatch.devices.machines.models import DELTA, EQ1, SPEED, TM
from rotorwatch.devices.quantities import Array, steady_covariance

LOADS = (0.3, 0.6 + 0.3j, 0.6 - 0.1j, 0.9 + 0.4j, 0.9 + 0.15j, 0.9 - 0.1j)
# The last state is the excitation. A state without a weight would be given up for the others' sake.
WEIGHTS = ((DELTA, 0.45), (SPEED, 0.3), (TM, 0.05), (EQ1, 0.1), (-1, 0.1))


def kalman(model: Linearised, vertex: Vertex) -> tuple[Array, Array]:
    """(the steady gain, the covariance before a frame)."""
    (A, M, C), sensor = vertex, model.sigma**2 * np.eye(2)
    before = solve_discrete_are((A @ M).T, C.T, model.noise @ model.noise.T + 1e-14 * np.eye(model.size), sensor)
    return M @ before @ C.T @ np.linalg.inv(C @ before @ C.T + sensor), before


class Local(NamedTuple):
    """cost(L + Δ) ≈ value + tr(gradientᵀ Δ) + tr(Δᵀ left Δ right)."""

    value: float
    gradient: Array
    left: Array
    right: Array


class Shortfall:
    """The states' variances over those of the Kalman filter for each load: 1 is as good as it can be."""

    def __init__(self, model: Linearised) -> None:
        self._model, self._points = model, []
        for load in LOADS:
            vertex = model.at(*model.slopes(load))
            best, weights = np.diag(model.covariances(vertex, kalman(model, vertex)[0])[0]), np.zeros(model.size)
            for state, weight in WEIGHTS:
                weights[state] += weight / best[state]
            self._points.append((vertex, np.diag(weights)))

    def __call__(self, gain: Array) -> Local:
        model, parts = self._model, []
        for (A, M, C), weights in self._points:
            (after, before), closed = model.covariances((A, M, C), gain), M - gain @ C
            to_go = steady_covariance((closed @ A).T, weights)
            gradient = 2 * to_go @ (model.sigma**2 * gain - closed @ before @ C.T)
            parts.append((np.trace(weights @ after), gradient, to_go, C @ before @ C.T + model.sigma**2 * np.eye(2)))
        return Local._make(np.mean(part, axis=0) for part in zip(*parts, strict=True))
