"""The aligned filter's error at given slopes, over the states that the machine uses:

before a frame:    z = A e + noise            if it arrives:    e = (M − L C) z − σ L v
"""

import math

import numpy as np

from rotorwatch.devices.machines.models import DELTA, IQ, TM, Sampled, discretise
from rotorwatch.devices.machines.steady import at_rest
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array, steady_covariance

Vertex = tuple[Array, Array, Array]
# The shares of the walks of Tm and Efd that the calm gains are designed for, and the brisk ones.
CALM_WALK_SHARES, BRISK_WALK_SHARES = (0.25, 0.3), (1.3, 0.7)


def _as_slopes(current: complex, flux: complex, saturation: float) -> Array:
    return np.array([current, flux, saturation * flux]).view(float)


class Linearised:
    """The step from one measured frame to the next, with `gap` lost frames between them."""

    def __init__(self, unit: Unit, gap: int = 0) -> None:
        self.machine, noise, step = phasor_machine(unit), unit.noise, (gap + 1) / unit.pmu.rate
        used = list(self.machine.states)
        F, gamma0, gamma1, C = discretise(self.machine, step)
        self.sampled = Sampled(F[np.ix_(used, used)], gamma0[used], gamma1[used], C[:, used])
        self.size, self.sigma = len(used), noise.voltage
        self.walks = np.eye(self.size)[:, [TM, -1]] * [noise.tm_walk, noise.efd_walk] * math.sqrt(step)
        self.noise = np.hstack([(gamma0 + gamma1)[used, : IQ + 1] * noise.drive, self.walks])

    def at(self, current: complex, flux: complex, saturation: float) -> Vertex:
        """(A, M, C) where the slopes are id + j·iq, E″d + j·E″q and Se."""
        return self.at_slopes(_as_slopes(current, flux, saturation))

    def at_slopes(self, slopes: Array) -> Vertex:
        """The same for one or many rows of (id, iq, E″d, E″q, Se E″d, Se E″q)."""
        (F, gamma0, gamma1, C), axes = self.sampled, np.eye(self.size)
        i_d, i_q, ed, eq, saturated_d, saturated_q = slopes.T
        drive = np.stack([0 * i_d, i_q, -i_d, -saturated_d, saturated_q], axis=-1)[..., None] * axes[DELTA]
        turn = np.stack([eq + self.machine.saliency * i_d, -ed], axis=-1)[..., None] * axes[DELTA]
        M = axes + gamma1 @ drive
        return F + gamma0 @ drive, M, C @ M - turn

    def slopes(self, power: complex) -> tuple[complex, complex, float]:
        """Those of the steady state at P + jQ and rated voltage."""
        _, seen = at_rest(self.machine, np.array(1, complex), np.array(power, complex).conj())
        return complex(seen.current), complex(seen.flux), float(seen.saturation)

    def steady_slopes(self, power: complex) -> Array:
        return _as_slopes(*self.slopes(power))

    def covariances(self, vertex: Vertex, gain: Array) -> tuple[Array, Array]:
        """Of e and of z, when every frame arrives."""
        (A, M, C), process = vertex, self.noise @ self.noise.T
        closed = M - gain @ C
        after = steady_covariance(closed @ A, closed @ process @ closed.T + self.sigma**2 * gain @ gain.T)
        return after, A @ after @ A.T + process
