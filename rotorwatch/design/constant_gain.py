"""The check of an aligned design of format 1, which has one gain and takes the held drive's error for a disturbance.

    before a frame:    z = A(θ) e + D w
    if it arrives:     e = (M(θ) − L C(θ)) z − σ L v
    if it is lost:     e = z + B d

θ holds the slopes of the turn by the estimated angle. w, v and d are in standard deviations of the unit's noise.
"""

import math
from itertools import product

import numpy as np

from rotorwatch.design.lipschitz import CertifiedGain, is_positive_definite
from rotorwatch.devices.machines.linearised import Linearised
from rotorwatch.devices.machines.models import DELTA, SPEED
from rotorwatch.devices.machines.unit import Link, Unit
from rotorwatch.devices.quantities import Array

# The link's states, as suffixes of the names of P and S. Without bursts, one state serves after any frame.
AFTER_ARRIVAL, AFTER_LOSS = "", "_after_loss"


def least_arrival(link: Link) -> dict[str, float]:
    """For each state of the link, the least probability that the next frame arrives."""
    if link.after_loss_probability == link.arrival_probability:
        return {AFTER_ARRIVAL: link.arrival_probability}
    return {AFTER_ARRIVAL: link.arrival_probability, AFTER_LOSS: link.after_loss_probability}


def matrix_names(link: Link) -> list[str]:
    return [*(letter + state for state in least_arrival(link) for letter in "PS"), "R", "T"]


class ErrorModel(Linearised):
    """The vertices of the polytope of slopes. A, M and C are affine in each slope, so the vertices decide."""

    def __init__(self, unit: Unit) -> None:
        super().__init__(unit)
        region, axes = unit.region, np.eye(self.size)
        # H e is the angle error in degrees and the speed error in thousandths of nominal.
        self.H = np.array([math.degrees(1) * axes[DELTA], 1e3 * axes[SPEED]])
        saturations = sorted({0.0, self.machine.saturation(region.e2_max)})
        vertices = [
            self.at(complex(i_d, i_q), complex(ed, eq), saturation)
            for i_d, i_q, ed, eq, saturation in product(region.id, region.iq, region.ed2, region.eq2, saturations)
        ]
        self.predictions = list({A.tobytes(): A for A, _, _ in vertices}.values())
        self.corrections = list({(M.tobytes(), C.tobytes()): (M, C) for _, M, C in vertices}.values())
        self.B = np.hstack([self.sampled.gamma0, self.sampled.gamma1]) * unit.noise.drive
        self.D = np.hstack([self.B, self.walks])
        self.arrival = least_arrival(unit.link)
        self.state_after_loss = list(self.arrival)[-1]


def failed_condition(model: ErrorModel, result: CertifiedGain) -> str | None:
    """The first inequality that does not hold, or None if the certificate is good."""
    L, matrices = result.gain, result.certificate
    if not all(map(is_positive_definite, matrices.values())):
        return "the definiteness of its matrices"

    def dissipates(before: Array, step: Array, inputs: Array, after: Array) -> bool:
        """(step·x + inputs·w)ᵀ after (…) < xᵀ before x + μ² wᵀw."""
        both = np.hstack([step, inputs])
        budget = result.mu**2 * np.eye(both.shape[1])
        budget[: model.size, : model.size] = before
        return is_positive_definite(budget - both.T @ after @ both)

    R, T = matrices["R"], matrices["T"]
    if not all(dissipates(R, M - L @ C, -model.sigma * L, matrices["P"]) for M, C in model.corrections):
        return "the correction inequality"
    if not dissipates(T, np.eye(model.size), model.B, matrices["P" + model.state_after_loss]):
        return "the inequality of a lost frame"
    for state, least in model.arrival.items():
        P, S = matrices["P" + state], matrices["S" + state]
        # This is affine in the probability, so its two ends cover every better link.
        if not all(is_positive_definite(S - p * R - (1 - p) * T) for p in (least, 1.0)):
            return "the link's inequality"
        if not all(dissipates(P - model.H.T @ model.H, A, model.D, S) for A in model.predictions):
            return "the prediction inequality"
    return None
