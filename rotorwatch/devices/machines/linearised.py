"""The aligned filter's error at given slopes, over the states that the machine uses:

before a frame:    z = A e + noise            if it arrives:    e = (M − L C) z − σ L v
"""

import cmath
import math

import numpy as np

from rotorwatch.devices.machines.models import DELTA, IQ, TM, Sampled, discretise
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.devices.quantities import Array, steady_covariance

Vertex = tuple[Array, Array, Array]


class Linearised:
    def __init__(self, unit: Unit) -> None:
        self.machine, noise, step = phasor_machine(unit), unit.noise, 1 / unit.pmu.rate
        used = list(self.machine.states)
        F, gamma0, gamma1, C = discretise(self.machine, step)
        self.sampled = Sampled(F[np.ix_(used, used)], gamma0[used], gamma1[used], C[:, used])
        self.size, self.sigma = len(used), noise.voltage
        self.walks = np.eye(self.size)[:, [TM, -1]] * [noise.tm_walk, noise.efd_walk] * math.sqrt(step)
        self.noise = np.hstack([(gamma0 + gamma1)[used, : IQ + 1] * noise.drive, self.walks])

    def at(self, current: complex, flux: complex, saturation: float) -> Vertex:
        """(A, M, C) where the slopes are id + j·iq, E″d + j·E″q and Se."""
        (F, gamma0, gamma1, C), axes = self.sampled, np.eye(self.size)
        drive = np.outer([0, current.imag, -current.real, -saturation * flux.real, saturation * flux.imag], axes[DELTA])
        turn = np.outer([flux.imag + self.machine.saliency * current.real, -flux.real], axes[DELTA])
        M = axes + gamma1 @ drive
        return F + gamma0 @ drive, M, C @ M - turn

    def slopes(self, power: complex) -> tuple[complex, complex, float]:
        """Those of the steady state at P + jQ and rated voltage."""
        windings = Windings(self.machine)
        turn = 1j * cmath.exp(-1j * windings.steady_state(1, power.conjugate())[0][DELTA])
        current = power.conjugate() * turn
        flux = turn + windings.impedance * current
        return current, flux, self.machine.saturation(abs(flux))

    def covariances(self, vertex: Vertex, gain: Array) -> tuple[Array, Array]:
        """Of e and of z, when every frame arrives."""
        (A, M, C), process = vertex, self.noise @ self.noise.T
        closed = M - gain @ C
        after = steady_covariance(closed @ A, closed @ process @ closed.T + self.sigma**2 * gain @ gain.T)
        return after, A @ after @ A.T + process
