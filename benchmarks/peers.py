"""Kalman filters on rotorwatch's own model and noise levels: what an engineer would write in its place."""

import cmath
import math

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from rotorwatch import Unit
from rotorwatch.devices.frames import I_ANG, I_MAG, V_ANG, V_MAG
from rotorwatch.devices.machines import EFD, TM, discretise
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.unit import pmu_bases
from rotorwatch.devices.windings import Windings


class Model:
    def __init__(self, unit: Unit) -> None:
        self.unit, self.windings, noise = unit, Windings(unit.machine), unit.noise
        self.F, self.gamma0, self.gamma1, self.C = discretise(unit.machine, 1 / unit.pmu.rate)
        held = (self.gamma0 + self.gamma1)[:, :3] * noise.drive
        self.Q = held @ held.T + 1e-14 * np.eye(8)
        self.Q[[TM, EFD], [TM, EFD]] += np.square([noise.tm_walk, noise.efd_walk]) / unit.pmu.rate
        self.R = noise.voltage**2 * np.eye(2)
        self.P = np.diag(np.square([2e-3, 1e-4, 1e-2, 2e-3, 2e-3, 2e-3, 2e-3, 0.2]))

    def phasors(self, frames: Array) -> tuple[list[complex], list[complex]]:
        """(E″, I) in per unit; NaN for a lost frame."""
        kilovolts, amperes = pmu_bases(self.unit)
        voltage = frames[:, V_MAG] / kilovolts * np.exp(1j * np.radians(frames[:, V_ANG]))
        current = frames[:, I_MAG] / amperes * np.exp(1j * np.radians(frames[:, I_ANG]))
        return (voltage + self.windings.impedance * current).tolist(), current.tolist()

    def start(self, flux: complex, current: complex) -> Array:
        x, tm, efd = self.windings.steady_state(flux - self.windings.impedance * current, current)
        return np.array([*x[:2], tm, *x[2:], efd])

    def drive(self, flux: complex, current: complex, delta: float) -> Array:
        turn = 1j * cmath.exp(-1j * delta)
        turned, saturated = current * turn, self.unit.machine.saturation(abs(flux)) * flux * turn
        return np.array([(flux * current.conjugate()).real, turned.real, turned.imag, saturated.imag, saturated.real])


def filterpy_ukf(model: Model, frames: Array) -> Array:
    fluxes, currents = model.phasors(frames)

    def move(x: Array, _: float, old: tuple[complex, complex, float], new: tuple[complex, complex] | None) -> Array:
        u = model.drive(old[0], old[1], x[0] - old[2])
        x = model.F @ x + (model.gamma0 + model.gamma1) @ u
        return x + model.gamma1 @ (model.drive(*new, x[0]) - u) if new else x

    def observe(x: Array) -> Array:
        flux = complex(*model.C @ x) * cmath.exp(1j * (x[0] - math.pi / 2))
        return np.array([flux.real, flux.imag])

    points = MerweScaledSigmaPoints(8, alpha=0.1, beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(dim_x=8, dim_z=2, dt=1, hx=observe, fx=move, points=points)
    ukf.x, ukf.P, ukf.Q, ukf.R = model.start(fluxes[0], currents[0]), model.P.copy(), model.Q, model.R
    states, last, turned = [ukf.x.copy()], (fluxes[0], currents[0]), 0.0
    for flux, current in zip(fluxes[1:], currents[1:], strict=True):
        arrived = not cmath.isnan(flux)
        ukf.predict(old=(*last, turned), new=(flux, current) if arrived else None)
        if arrived:
            ukf.update(np.array([flux.real, flux.imag]))
            last, turned = (flux, current), 0.0
        else:  # the last phasors are held in the rotor's frame
            turned += ukf.x[0] - states[-1][0]
        states.append(ukf.x.copy())
    return np.array(states)
