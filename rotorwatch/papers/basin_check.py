"""The residual of the equations for P(t), and the worst-case gain of a filter over its horizon, in NumPy alone."""

import math

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.papers.basin_plant import Curve, DelayPlant

TOLERANCE = 2e-3


def riccati_residual(plant: DelayPlant, time: Array, gamma: float, P: Array, drift: Array | None) -> float:
    """The largest gap between a step's slope and the mean of its equation at both ends, relative to the largest."""
    A, B, C, L = plant.A(time), plant.B(time), plant.C(time), plant.L(time)
    per_delay, lags, gaps = round(plant.delay / time[1]), P.shape[1] - 1, []
    for i in range(lags + 1):
        start = i * per_delay
        now, then = slice(start, None), slice(len(time) - start)
        following = P[now, i + 1] if i < lags else 0 * P[now, i]
        weight = C[now].mT @ C[then] - L[now].mT @ L[then] / gamma**2
        noise, square = B[now] @ B[then].mT, P[now, 0] @ weight @ P[then, 0]
        if i:
            linear = A[now] @ P[start - per_delay : -per_delay, i - 1] + following @ A[then].mT
        elif drift is None:
            linear = following @ A.mT + A @ following.mT
        else:
            linear = drift @ P[:, 0] + P[:, 0] @ drift.mT
        right = linear + (noise + noise.mT - square - square.mT) / 2
        gap = np.diff(P[now, i], axis=0) / time[1] - (right[1:] + right[:-1]) / 2
        size = max(np.abs(term).max() for term in (linear, noise, square, P[:, 0] / time[-1]))
        gaps.append(math.inf if i and P[: start + 1, i].any() else np.abs(gap).max() / size)
    return float(np.max(gaps))


def _level_on_grid(plant: DelayPlant, K: Curve, per_delay: int, from_rest: bool) -> float:
    """The norm of the map from (x(0), φ, w) to the error in z, with the error system under the midpoint rule."""
    time = plant.grid(per_delay)
    step, t, states = time[1], (time[1:] + time[:-1]) / 2, len(plant.R)
    gain, L, A = K(t), plant.L(t), step / 2 * plant.A(t)
    W, G = np.linalg.inv(np.eye(states) + step / 2 * gain @ plant.C(t)), plant.B(t) - gain @ plant.D(t)
    noise, spread = step / 4 * G @ G.mT, np.linalg.inv(plant.R) * (not from_rest)
    past = min(per_delay, len(t))  # the rest of a history longer than the horizon never acts

    def there_and_back(z: Array) -> Array:
        """The adjoint system finds the inputs that excite z most, and the error system answers them."""
        middle, pull, e = np.zeros((past + len(t), states)), np.zeros((len(t), states)), np.zeros(states)
        middle[past:] = step * np.einsum("kzn,kz->kn", L, z.reshape(len(t), -1))
        for k in reversed(range(len(t))):
            pull[k] = s = (middle[past + k] + 2 * e).dot(W[k])
            middle[k] += s.dot(A[k])
            e = s - e
        e, push = spread @ e, np.einsum("kij,kj->ki", noise, pull)
        middle[:past] = middle[:past] @ spread / step
        for k in range(len(t)):
            middle[past + k] = s = W[k].dot(e + A[k].dot(middle[k]) + push[k])
            e = 2 * s - e
        return np.asarray(np.einsum("kzn,kn->kz", L, middle[past:]).ravel())

    # Lanczos iteration. Where it runs out, the top of the spectrum is flat and the value has long settled.
    vector = np.random.default_rng(0).standard_normal(len(t) * L.shape[1])
    basis, projected = np.array([vector / np.linalg.norm(vector)]), np.zeros((80, 80))
    for j in range(len(projected)):
        vector = there_and_back(basis[j])
        if not np.isfinite(vector @ vector):
            return math.inf
        projected[j, : j + 1] = basis @ vector
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        values, vectors = np.linalg.eigh(projected[: j + 1, : j + 1])
        if (length := np.linalg.norm(vector)) * abs(vectors[-1, -1]) <= 1e-6 * values[-1]:
            break
        basis = np.vstack([basis, vector / length])
    return math.sqrt(max(values[-1], 0))


def worst_case_level(plant: DelayPlant, K: Curve, from_rest: bool) -> float:
    """The worst-case gain, once two grids agree on it; infinite if they never do."""
    per_delay = round(plant.delay / K.time[1])
    with np.errstate(all="ignore"):
        coarse = _level_on_grid(plant, K, per_delay, from_rest)
        for parts in (2, 4, 8):
            fine = _level_on_grid(plant, K, parts * per_delay, from_rest)
            if abs(fine - coarse) <= TOLERANCE * min(fine, coarse):
                return max(fine, coarse)
            coarse = fine
    return math.inf
