"""The fixed-interval Kalman smoother of a linear system that changes with time."""

from typing import NamedTuple

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import entry


class System(NamedTuple):
    """x[k] = A[k] x[k − 1] + b[k] + w and y[k] = H[k] x[k] + v, where w has the covariance Q[k].

    b[0] and Q[0] are the prior. Each part of v has the same `variance`, and a NaN in y is not measured.
    """

    A: Array
    b: Array
    Q: Array
    H: Array
    y: Array
    variance: float


def smooth(system: System) -> Array:
    """The mean of each x given every y."""
    A, b, Q, H, y = map(np.ascontiguousarray, system[:5])
    x, P, gains, surprises = b.copy(), Q.copy(), np.zeros(H.shape), np.zeros(y.shape)
    _forward(A, H, y, system.variance, x, P, gains, surprises, np.zeros(A.shape[1:]))
    _backward(A, H, x, P, gains, surprises, np.zeros(b.shape))
    return x


@entry
def _forward(
    A: Array, H: Array, y: Array, variance: float, x: Array, P: Array, gains: Array, surprises: Array, AP: Array
) -> None:
    """The filter. x and P come in as b and Q; a surprise is an innovation over its variance."""
    size = x.shape[1]
    for k in range(len(x)):
        if k:
            for i in range(size):
                for j in range(size):
                    x[k, i] += A[k, i, j] * x[k - 1, j]
                    total = 0.0
                    for m in range(size):
                        total += A[k, i, m] * P[k - 1, j, m]
                    AP[i, j] = total
                for j in range(i + 1):
                    total = P[k, i, j]
                    for m in range(size):
                        total += AP[i, m] * A[k, j, m]
                    P[k, i, j] = P[k, j, i] = total
        for axis in range(y.shape[1]):
            innovation, spread, gain = y[k, axis], variance, gains[k, axis]
            if np.isnan(innovation):
                continue
            for i in range(size):
                for j in range(size):
                    gain[i] += P[k, i, j] * H[k, axis, j]
                innovation -= H[k, axis, i] * x[k, i]
                spread += H[k, axis, i] * gain[i]
            surprises[k, axis] = innovation / spread
            for i in range(size):
                gain[i] /= spread
                x[k, i] += gain[i] * innovation
                for j in range(i + 1):
                    P[k, i, j] = P[k, j, i] = P[k, i, j] - gain[i] * gain[j] * spread


@entry
def _backward(A: Array, H: Array, x: Array, P: Array, gains: Array, surprises: Array, adjoint: Array) -> None:
    """The Rauch–Tung–Striebel pass in its adjoint form, which inverts no covariance."""
    size = x.shape[1]
    for k in range(len(x) - 1, -1, -1):
        for i in range(size):
            for j in range(size):
                x[k, i] += P[k, i, j] * adjoint[k, j]
        for axis in range(H.shape[1] - 1, -1, -1):
            weight = surprises[k, axis]
            for i in range(size):
                weight -= gains[k, axis, i] * adjoint[k, i]
            for i in range(size):
                adjoint[k, i] += H[k, axis, i] * weight
        if k:
            for i in range(size):
                for j in range(size):
                    adjoint[k - 1, j] += A[k, i, j] * adjoint[k, i]
