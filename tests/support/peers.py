"""Kalman filters on rotorwatch's own model and noise levels: what an engineer would write in its place."""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from rotorwatch import Unit
from rotorwatch.devices.frames import I_ANG, I_MAG, POWER, V_ANG, V_MAG
from rotorwatch.devices.machines.models import EFD, TM, discretise
from rotorwatch.devices.machines.unit import infinite_bus, pmu_bases
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.kernels.aligned import BRIDGED

Phasors = tuple[complex, complex]
# The drive's derivative by the rotor angle is TURNING @ drive.
TURNING = np.array([[0, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, -1, 0, 0, 0], [0, 0, 0, 0, -1], [0, 0, 0, 1, 0]], float)


class Step(NamedTuple):
    """As in rotorwatch, the drive is held in the rotor's frame through a gap, then replaced by a ramp across it."""

    old: Phasors
    turned: float  # by the rotor since `old`
    new: Phasors | None
    ramp: Array


class Model:
    def __init__(self, unit: Unit) -> None:
        self.unit, self.windings, noise = unit, Windings(unit.machine), unit.noise
        self.F, self.gamma0, self.gamma1, self.C = discretise(unit.machine, 1 / unit.pmu.rate)
        self.held = self.gamma0 + self.gamma1
        self.ramps = [discretise(unit.machine, (n + 1) / unit.pmu.rate).gamma1 for n in range(BRIDGED + 1)]
        self.Q = noise.drive**2 * self.held[:, :3] @ self.held[:, :3].T + 1e-14 * np.eye(8)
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

    def first_state(self, frames: Array) -> Array:
        (flux,), (current,) = self.phasors(frames[:1])
        return self.start(flux, current)

    def inputs(self, frames: Array, states: list[Array]) -> Iterator[tuple[Step, Array | None]]:
        """The step and measurement of each frame after the first. The caller appends each estimate to `states`."""
        last, *rest = zip(*self.phasors(frames), strict=True)
        missed = 0
        for flux, current in rest:
            turned = states[-1][0] - states[-1 - missed][0]
            if cmath.isnan(flux):
                yield Step(last, turned, None, self.ramps[0]), None
                missed += 1
            else:
                ramp = self.ramps[min(missed, BRIDGED)]
                yield Step(last, turned, (flux, current), ramp), np.array([flux.real, flux.imag])
                last, missed = (flux, current), 0

    def move(self, x: Array, step: Step) -> Array:
        u = self.drive(*step.old, x[0] - step.turned)
        x = self.F @ x + self.held @ u
        return x + step.ramp @ (self.drive(*step.new, x[0]) - u) if step.new else x

    def move_with_jacobian(self, x: Array, step: Step) -> tuple[Array, Array]:
        u, A = self.drive(*step.old, x[0] - step.turned), self.F.copy()
        x, slope = self.F @ x + self.held @ u, TURNING @ u
        if not step.new:
            A[:, 0] += self.held @ slope
            return x, A
        new = self.drive(*step.new, x[0])
        A[:, 0] += (self.held - step.ramp) @ slope
        return x + step.ramp @ (new - u), A + (step.ramp @ (TURNING @ new))[:, None] * self.F[0]

    def observe(self, x: Array) -> Array:
        flux = complex(*self.C @ x) * cmath.exp(1j * (x[0] - math.pi / 2))
        return np.array([flux.real, flux.imag])

    def observe_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        sin, cos = math.sin(x[0]), math.cos(x[0])
        H = np.array([[sin, cos], [-cos, sin]]) @ self.C
        z = H @ x
        H[0, 0], H[1, 0] = -z[1], z[0]
        return z, H


class ThesisModel:
    """The thesis's generator with its known inputs and true process noise. A frame of NaN is a lost one."""

    SUBSTEPS = 8

    def __init__(self, unit: Unit, process_noise: bool) -> None:
        self.plant, self.substep = infinite_bus(unit), 1 / (unit.pmu.rate * self.SUBSTEPS)
        kick = process_noise * unit.design.disturbance * np.array([0, 1, 1, 1])
        self.Q = np.outer(kick, kick) + 1e-12 * np.eye(4)
        self.R = np.array([[1e-4]])  # the power is exact, but a smaller value gains nothing
        self.P = np.diag(np.square([unit.region.angle_rad, 0.01, unit.region.voltage_pu, unit.region.voltage_pu]))

    def first_state(self, frames: Array) -> Array:
        return self.plant.equilibrium()

    def inputs(self, frames: Array, states: list[Array]) -> Iterator[tuple[None, Array | None]]:
        return ((None, None if np.isnan(power[0]) else power) for power in frames[1:, [POWER]])

    def move(self, x: Array, step: None) -> Array:
        slope, h = self.plant.derivative, self.substep
        for _ in range(self.SUBSTEPS):
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
        return x

    def move_with_jacobian(self, x: Array, step: None) -> tuple[Array, Array]:
        probes = np.array([self.move(x + 1e-30j * axis, step) for axis in np.eye(4)])
        return probes[0].real, probes.imag.T * 1e30

    def observe(self, x: Array) -> Array:
        return self.plant.power(x).reshape(1)

    def observe_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self.observe(x), self.plant.jacobians(x)[1]


def numpy_ekf(model: Model | ThesisModel, frames: Array) -> Array:
    states = [model.first_state(frames)]
    inputs, P = model.inputs(frames, states), model.P
    for step, z in inputs:
        x, A = model.move_with_jacobian(states[-1], step)
        P = A @ P @ A.T + model.Q
        if z is not None:
            expected, H = model.observe_with_jacobian(x)
            cross = P @ H.T
            K = cross @ np.linalg.inv(H @ cross + model.R)
            x, P = x + K @ (z - expected), P - K @ cross.T
            P = (P + P.T) / 2
        states.append(x)
    return np.array(states)


def filterpy_ekf(model: Model | ThesisModel, frames: Array) -> Array:
    states = [model.first_state(frames)]
    inputs, ekf = model.inputs(frames, states), ExtendedKalmanFilter(len(model.P), len(model.R))
    ekf.x, ekf.P, ekf.Q, ekf.R = states[0], model.P.copy(), model.Q, model.R
    ekf.predict_x = lambda moved: setattr(ekf, "x", moved)  # FilterPy's hook for a nonlinear step
    for step, z in inputs:
        moved, ekf.F = model.move_with_jacobian(ekf.x, step)
        ekf.predict(moved)
        if z is not None:
            ekf.update(z, lambda x: model.observe_with_jacobian(x)[1], model.observe)
        states.append(ekf.x.copy())
    return np.array(states)


def filterpy_ukf(model: Model | ThesisModel, frames: Array) -> Array:
    states = [model.first_state(frames)]
    inputs, size = model.inputs(frames, states), len(model.P)
    points = MerweScaledSigmaPoints(size, alpha=0.1, beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(size, len(model.R), 1, model.observe, lambda x, _, step: model.move(x, step), points)
    ukf.x, ukf.P, ukf.Q, ukf.R = states[0], model.P.copy(), model.Q, model.R
    for step, z in inputs:
        ukf.predict(step=step)
        if z is not None:
            ukf.update(z)
        states.append(ukf.x.copy())
    return np.array(states)
