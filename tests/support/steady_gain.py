"""Filters without a certificate, for tests whose point is something else."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg

from rotorwatch import Design, Unit
from rotorwatch.devices.machines.linearised import Linearised


def uncertified(unit: Unit) -> SimpleNamespace:
    """With a steady Kalman gain, which takes no solver."""
    model = Linearised(unit)
    (A, M, C), R = model.at(*model.slopes(0.8 + 0.2j)), model.sigma**2 * np.eye(2)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, model.noise @ model.noise.T, R)
    return SimpleNamespace(unit=unit, gain=M @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R))


def altered(design: Design, unit: Unit | None = None, share: float = 1.0) -> SimpleNamespace:
    """The design's gains, or a share of them, on another unit."""
    return SimpleNamespace(unit=unit or design.unit, gain=share * design.gain, schedule=share * design.schedule)
