"""A time-varying plant with a state delay, and the integration of its filter.

ẋ = A(t) x(t − h) + B(t) w        y = C(t) x + D(t) w        z = L(t) x
"""

import math
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.devices.quantities import Array, Settings
from rotorwatch.papers.problem import Matrix, Number


class Table(Settings, frozen=True, kw_only=True):
    """A matrix for each instant of `time`, joined by straight lines."""

    time: Annotated[list[Number], msgspec.Meta(min_length=2)]
    values: list[Matrix]


class Curve(NamedTuple):
    time: Array
    values: Array

    def __call__(self, time: Array) -> Array:
        series = self.values.reshape(len(self.time), -1).T
        return np.array([np.interp(time, self.time, one) for one in series]).T.reshape(-1, *self.values.shape[1:])


class DelayPlant(NamedTuple):
    A: Curve
    B: Curve
    C: Curve
    D: Curve
    L: Curve
    R: Array
    delay: float
    horizon: float

    def grid(self, per_delay: int) -> Array:
        """Steps that divide the delay, up to the horizon or less than a step beyond it."""
        step = self.delay / per_delay
        return step * np.arange(math.ceil(self.horizon / step - 1e-9) + 1, dtype=float)

    def longest_step(self) -> float:
        """A coarser grid could step over a table's entry or a swing of the plant, and still seem to converge."""
        spacing = min(float(np.diff(curve.time).min()) for curve in (self.A, self.B, self.C, self.D, self.L))
        rate = float(np.abs(np.linalg.eigvals(self.A.values)).max())
        return min(self.horizon / 200, self.delay, spacing / 2, 0.1 / max(rate, 1e-300))


def gain_curve(gain: Array, certificate: Matrices, states: int) -> Curve:
    time = certificate["time"][:, 0]
    return Curve(time, gain.reshape(len(time), states, -1))


def integrate(plant: DelayPlant, time: Array, history: Array, K: Curve, y: Curve) -> Array:
    """ẋ = A x(t − h) + K (y − C x) from a constant history, by the trapezoidal rule. No step may exceed h."""
    x, first, eye = np.tile(history, (len(time), 1)), 0, np.eye(len(history))
    while first < len(time) - 1:
        # Within one delay, the delayed state is a known input.
        last = int(np.clip(np.searchsorted(time, time[first] + plant.delay, "right") - 1, first + 1, first + 1000))
        t = time[first : last + 1]
        known = slice(max(0, int(np.searchsorted(time, t[0] - plant.delay)) - 1), first + 1)
        delayed, gain, half = Curve(time[known], x[known])(t - plant.delay), K(t), np.diff(t)[:, None, None] / 2
        push, pull = plant.A(t) @ delayed[..., None] + gain @ y(t)[..., None], gain @ plant.C(t)
        inverse = np.linalg.inv(eye + half * pull[1:])
        carried, added = inverse @ (eye - half * pull[:-1]), inverse @ (half * (push[:-1] + push[1:]))
        for k, (F, g) in enumerate(zip(carried, added[..., 0], strict=True), first):
            x[k + 1] = F @ x[k] + g
        first = last
    return x
