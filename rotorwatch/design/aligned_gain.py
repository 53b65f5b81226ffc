"""The mean-square error of a set of gains, one for each length of gap, on average over the capability curve.

The errors of V and I enter both the measured E″ and the drive, and each frame's drive serves two steps. So the error
here is (e, that frame's error of the drive), and a frame's noise is (that of E″, that of the drive).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from rotorwatch.design.aligned import ErrorModel
from rotorwatch.devices.machines.linearised import BRISK_WALK_SHARES, CALM_WALK_SHARES, Linearised
from rotorwatch.devices.machines.models import DELTA, EQ1, IQ, SPEED, TM
from rotorwatch.devices.machines.unit import Unit, transformer_of
from rotorwatch.devices.quantities import Array

LOADS = (0.3, 0.7, 0.6 + 0.3j, 0.9 + 0.4j, 0.9 + 0.15j, 0.8 + 0.2j, 0.6 - 0.2j, 0.9 - 0.1j, 0.95 - 0.3j)
# The last state is the excitation. A state without a weight would be given up for the others' sake.
WEIGHTS = ((DELTA, 0.55), (SPEED, 0.28), (TM, 0.04), (EQ1, 0.07), (-1, 0.06))
NOISY = IQ + 1  # Te, id and iq
ROUNDS = 6


class Mood(NamedTuple):
    """What a set of gains expects: these shares of the walks in [noise], and a drive that strays from its ramp."""

    torque_share: float
    field_share: float
    drive_share: float  # of noise.drive, over and above what the errors of V and I explain
    drive_walk: float  # pu per √s


MOODS = CALM, BRISK = Mood(*CALM_WALK_SHARES, 0.3, 0.002), Mood(*BRISK_WALK_SHARES, 0.5, 0.05)


class Local(NamedTuple):
    """cost(L + Δ) ≈ value + Σₙ tr(gradientₙᵀ Δₙ) + tr(Δₙᵀ left Δₙ rightₙ)."""

    value: float
    gradient: Array
    left: Array
    right: Array


def _frame_noise(unit: Unit, gap: Linearised, slopes: Array, mood: Mood) -> Array:
    """The covariance of the errors of (E″d, E″q, Te, id, iq), where V and I are equally accurate."""
    i_d, i_q, ed, eq = slopes[:4]
    z = complex(gap.machine.ra, gap.machine.xd2) + transformer_of(unit)[0]
    size = abs(complex(i_d, i_q))
    current = size * np.eye(4)[2:]
    flux = np.eye(4)[:2] + np.array([[z.real, -z.imag], [z.imag, z.real]]) @ current
    sources = np.vstack([flux, np.array([i_d, i_q]) @ flux + np.array([ed, eq]) @ current, current])
    sources[0] -= gap.machine.saliency * current[1]
    other = (mood.drive_share * unit.noise.drive) ** 2 * np.diag([0, 0, 1, 1, 1])
    return np.asarray(unit.noise.voltage**2 * sources @ sources.T / (1 + abs(z * size) ** 2) + other)


def _wander(model: ErrorModel, rate: float, mood: Mood) -> Array:
    """For each gap, the covariance that the walks add, and the drive's distance from the ramp in the lost frames."""
    F, gamma0, gamma1, _ = model.gaps[0].sampled
    walks = model.gaps[0].walks * [mood.torque_share, mood.field_share]
    powers = np.array([np.linalg.matrix_power(F, n) for n in range(len(model.gaps))])
    total = np.cumsum(powers @ walks @ walks.T @ powers.mT, axis=0)
    for n in range(1, len(total)):
        k, effects = np.arange(1, n + 1), powers[:n] @ (gamma0 + F @ gamma1)[:, :NOISY]
        bridge = mood.drive_walk**2 / rate * (np.minimum.outer(k, k) - np.outer(k, k) / (n + 1))
        total[n] += np.einsum("ij,iak,jbk->ab", bridge, effects, effects)
    return np.asarray(total)


class _AtLoad:
    def __init__(self, unit: Unit, model: ErrorModel, mood: Mood, slopes: Array, wander: Array) -> None:
        size = model.size
        noise = _frame_noise(unit, model.gaps[0], slopes, mood)
        self._law, self._size = model.laws[-1], size
        # error⁺ = (keep − L see) (error, wander, frame noise), for each gap.
        keep, see, sources = [], [], []
        for gap, spread in zip(model.gaps, wander, strict=True):
            (A, M, C), (_, gamma0, gamma1, _) = gap.at_slopes(slopes), gap.sampled
            z = np.hstack([A, -gamma0[:, :NOISY], np.eye(size), np.zeros((size, 2)), -gamma1[:, :NOISY]])
            pick = np.eye(z.shape[1])[-2 - NOISY :]
            keep.append(np.vstack([M @ z, pick[2:]]))
            see.append(C @ z + pick[:2])
            sources.append(block_diag(np.zeros((size + NOISY,) * 2), spread, noise))
        self._keep, self._see, self._sources = np.array(keep), np.array(see), np.array(sources)
        A, M, C = model.gaps[0].at_slopes(slopes)
        held = (model.gaps[0].sampled.gamma0 + model.gaps[0].sampled.gamma1)[:, :NOISY]
        process = wander[0] + held @ noise[2:, 2:] @ held.T
        self.prior = solve_discrete_are((A @ M).T, C.T, process + 1e-14 * np.eye(size), noise[:2, :2])
        # This load's own Kalman filter for gaps of each length, which is the measure of all others.
        error = block_diag(self.prior, noise[2:, 2:])
        for _ in range(round(3 * unit.pmu.rate) + 20):
            inputs = self._inputs(error)
            gains = self._keep @ inputs @ self._see.mT @ np.linalg.inv(self._see @ inputs @ self._see.mT)
            closed = self._closed(gains[:, :size])
            error = np.tensordot(self._law, closed @ inputs @ closed.mT, 1)
        self.kalman, self._weights = gains[:, :size], np.zeros(size + NOISY)
        for state, weight in WEIGHTS:
            self._weights[state % size] += weight / np.diag(error)[state % size]

    def _inputs(self, error: Array) -> Array:
        inputs = self._sources.copy()
        inputs[:, : len(error), : len(error)] = error
        return inputs

    def _closed(self, gains: Array) -> Array:
        closed = self._keep.copy()
        closed[:, : self._size] -= gains @ self._see
        return closed

    def local(self, gains: Array) -> Local:
        closed, law, width = self._closed(gains), self._law, self._size + NOISY
        step = np.einsum("n,nij,nkl->ikjl", law, closed[:, :, :width], closed[:, :, :width]).reshape(width**2, -1)
        inverse = np.linalg.inv(np.eye(width**2) - step)
        error = (inverse @ np.tensordot(law, closed @ self._sources @ closed.mT, 1).ravel()).reshape(width, width)
        to_go = (np.diag(self._weights).ravel() @ inverse).reshape(width, width)
        inputs, share = self._inputs(error), law[:, None, None]
        value = self._weights @ np.diag(error) if (np.diag(error)[: self._size] > 0).all() else np.inf
        gradient = -2 * share * (to_go @ closed @ inputs @ self._see.mT)[:, : self._size]
        return Local(value, gradient, to_go[: self._size, : self._size], share * self._see @ inputs @ self._see.mT)


class Shortfall:
    """The states' variances over those of the Kalman filter for each load: 1 is as good as such gains can be."""

    def __init__(self, unit: Unit, model: ErrorModel, mood: Mood, cell: int) -> None:
        loads = [model.gaps[0].steady_slopes(load) for load in LOADS]
        low, high = model.cells[cell].min(axis=0), model.cells[cell].max(axis=0)
        inside = [slopes for slopes in loads if ((low <= slopes) & (slopes <= high))[:4].all()]
        wander = _wander(model, unit.pmu.rate, mood)
        self._points = [_AtLoad(unit, model, mood, slopes, wander) for slopes in inside or [(low + high) / 2]]
        self.prior = np.mean([point.prior for point in self._points], axis=0)

    def __call__(self, gains: Array) -> Local:
        parts = [point.local(gains) for point in self._points]
        return Local._make(np.mean(part, axis=0) for part in zip(*parts, strict=True))

    def best(self) -> Array:
        """The most accurate gains, with no regard to a certificate."""
        gains = min((point.kalman for point in self._points), key=lambda gains: self(gains).value)
        for _ in range(ROUNDS):
            local = self(gains)
            better = gains - 0.35 * np.linalg.pinv(local.left) @ local.gradient @ np.linalg.pinv(local.right)
            gains = better if self(better).value < local.value else gains
        return np.asarray(gains)
