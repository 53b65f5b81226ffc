"""The aligned filter's error dynamics and the check of its certificate, in NumPy alone.

    before a frame:    z = A(θ) e + D w
    if it arrives:     e = (M(θ) − L C(θ)) z − σ L v
    if it is lost:     e = z + B d

θ holds the slopes of the turn by the estimated angle. w, v and d are in standard deviations of the unit's noise.
"""

import math
from itertools import product

import numpy as np

from rotorwatch.design.lipschitz import CertifiedGain, is_positive_definite
from rotorwatch.devices.machines import DELTA, SPEED, TM, Sampled, discretise
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.unit import Unit, phasor_machine

Vertex = tuple[Array, Array, Array]


class ErrorModel:
    """The vertices of the polytope of slopes, over the states that the machine uses.

    A, M and C are affine in each slope, so the vertices decide.
    """

    def __init__(self, unit: Unit) -> None:
        machine, region, noise, step = phasor_machine(unit), unit.region, unit.noise, 1 / unit.pmu.rate
        used, self.saliency = list(machine.states), machine.saliency
        F, gamma0, gamma1, C = discretise(machine, step)
        self.sampled = Sampled(F[np.ix_(used, used)], gamma0[used], gamma1[used], C[:, used])
        self.size, axes = len(used), np.eye(len(used))
        # H e is the angle error in degrees and the speed error in thousandths of nominal.
        self.H = np.array([math.degrees(1) * axes[DELTA], 1e3 * axes[SPEED]])
        saturations = sorted({0.0, machine.saturation(region.e2_max)})
        vertices = [
            self.at(complex(i_d, i_q), complex(ed, eq), saturation)
            for i_d, i_q, ed, eq, saturation in product(region.id, region.iq, region.ed2, region.eq2, saturations)
        ]
        self.predictions = list({A.tobytes(): A for A, _, _ in vertices}.values())
        self.corrections = list({(M.tobytes(), C.tobytes()): (M, C) for _, M, C in vertices}.values())
        self.walks = axes[:, [TM, -1]] * [noise.tm_walk, noise.efd_walk] * math.sqrt(step)
        self.B = np.hstack([self.sampled.gamma0, self.sampled.gamma1]) * noise.drive
        self.D = np.hstack([self.B, self.walks])
        self.sigma = noise.voltage
        # The correction is affine in the probability, so its two ends cover every better link.
        self.arrival_probabilities = sorted({unit.link.arrival_probability, 1.0})

    def at(self, current: complex, flux: complex, saturation: float) -> Vertex:
        """(A, M, C) where the slopes are id + j·iq, E″d + j·E″q and Se."""
        (F, gamma0, gamma1, C), axes = self.sampled, np.eye(self.size)
        drive = np.outer([0, current.imag, -current.real, -saturation * flux.real, saturation * flux.imag], axes[DELTA])
        turn = np.outer([flux.imag + self.saliency * current.real, -flux.real], axes[DELTA])
        M = axes + gamma1 @ drive
        return F + gamma0 @ drive, M, C @ M - turn


def failed_condition(model: ErrorModel, result: CertifiedGain) -> str | None:
    """The first inequality that does not hold, or None if the certificate is good."""
    L, P, S = result.gain, result.certificate["P"], result.certificate["S"]
    if not (is_positive_definite(P) and is_positive_definite(S)):
        return "P > 0 and S > 0"

    def budget(storage: Array, inputs: int) -> Array:
        matrix = result.mu**2 * np.eye(model.size + inputs)
        matrix[: model.size, : model.size] = storage
        return matrix

    for A in model.predictions:
        step = np.hstack([A, model.D])
        if not is_positive_definite(budget(P - model.H.T @ model.H, model.D.shape[1]) - step.T @ S @ step):
            return "the prediction inequality"
    lost = np.hstack([np.eye(model.size), np.zeros_like(L), model.B])
    for (M, C), p in product(model.corrections, model.arrival_probabilities):
        arrived = np.hstack([M - L @ C, -model.sigma * L, np.zeros_like(model.B)])
        expected = p * arrived.T @ P @ arrived + (1 - p) * lost.T @ P @ lost
        if not is_positive_definite(budget(S, len(expected) - model.size) - expected):
            return "the correction inequality"
    return None
