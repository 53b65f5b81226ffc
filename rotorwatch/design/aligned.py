"""The aligned filter's error from one measured frame to the next, and the check of its certificate, in NumPy alone.

    across a gap of n frames:    z = Aₙ(θ) e + Dₙ w
    at the frame that ends it:   e⁺ = (Mₙ(θ⁺) − Lₙ Cₙ(θ⁺)) z − σ Lₙ v

θ holds the slopes of the turn by the estimated angle. Aₙ includes what the angle's error did to the held drive.
w and v are in standard deviations of the unit's noise.
"""

import math

import numpy as np
from scipy.linalg import block_diag

from rotorwatch.design.lipschitz import CertifiedGain
from rotorwatch.devices.machines.linearised import Linearised
from rotorwatch.devices.machines.models import DELTA, SPEED
from rotorwatch.devices.machines.region import cells, corners
from rotorwatch.devices.machines.unit import MAX_GAP, Link, Region, Unit
from rotorwatch.devices.quantities import Array

RARE = 1e-4  # gaps are covered up to the length that only this share of them exceeds


def outage_share(link: Link, longest_gap: int) -> float:
    """How often a measured frame is followed by a longer gap."""
    return (1 - link.arrival_probability) * (1 - link.after_loss_probability) ** longest_gap


def longest_gap(unit: Unit) -> int:
    most = min(MAX_GAP, unit.stale_frames)
    return next((n for n in range(3, most) if outage_share(unit.link, n) <= RARE), most)


def gap_laws(link: Link, longest: int) -> Array:
    """Row k gives the probabilities of gaps of 0, 1, … frames, on the worst link whose gaps are no longer than k.

    A link on which each frame is at least as likely to arrive as `link` says is a mixture of these.
    """
    ending = np.array([link.arrival_probability] + [link.after_loss_probability] * longest)
    reached = np.cumprod([1, *(1 - ending[:-1])])
    return np.asarray(np.tril(np.tile(reached * ending, (longest + 1, 1)), -1) + np.diag(reached))


def matrix_names(longest: int) -> list[str]:
    return ["P", *(f"S{n}" for n in range(longest + 1))]


class ErrorModel:
    """A, M and C are affine in the slopes (id, iq, E″d, E″q, Se E″d, Se E″q), so the polytope's corners decide."""

    def __init__(self, unit: Unit, longest: int) -> None:
        self.gaps = [Linearised(unit, n) for n in range(longest + 1)]
        self.size, self.sigma, self.laws = self.gaps[0].size, unit.noise.voltage, gap_laws(unit.link, longest)
        # Where S12 is hardly above S10, the quadratic curve's Se is greatest at the least flux.
        least_flux = math.hypot(np.clip(0, *unit.region.ed2), np.clip(0, *unit.region.eq2))
        most = max(self.gaps[0].machine.saturation(flux) for flux in (least_flux, unit.region.e2_max))

        def slopes(region: Region) -> Array:
            points = corners(region)
            return np.vstack([np.hstack([points, factor * points[:, 2:]]) for factor in sorted({0.0, most})])

        self.corners = slopes(unit.region)
        parts = {index: slopes(cell) for index, cell in enumerate(cells(unit.region)) if cell}
        self.cells = {index: points for index, points in parts.items() if len(points)}
        # H e is the angle error in degrees and the speed error in thousandths of nominal.
        self.H = np.eye(self.size)[[DELTA, SPEED]] * [[math.degrees(1)], [1e3]]
        F, gamma0, gamma1, _ = self.gaps[0].sampled
        each_frame = np.hstack([gamma0 * unit.noise.drive, gamma1 * unit.noise.drive, self.gaps[0].walks])
        self.D, energy = [], np.zeros_like(F)
        for _ in self.gaps:  # the inequalities see D only through D Dᵀ
            energy = F @ energy @ F.T + each_frame @ each_frame.T
            self.D.append(root(energy))


def root(matrix: Array) -> Array:
    """R with R Rᵀ = matrix, where the sizes on the diagonal may differ widely."""
    scale = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.asarray(scale[:, None] * vectors * np.sqrt(values.clip(0)))


def _all_definite(matrices: Array) -> bool:
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", matrices)))
    try:
        unit_diagonal = matrices / (scale[..., None] * scale[..., None, :])
        return bool(np.isfinite(np.linalg.cholesky(unit_diagonal - 1e-12 * np.eye(scale.shape[-1]))).all())
    except np.linalg.LinAlgError:
        return False


def failed_condition(model: ErrorModel, claim: CertifiedGain) -> str | None:
    """The first inequality that does not hold, or None if the certificate is good. `claim.gain` is the schedule."""
    P, *S = (claim.certificate[name] for name in matrix_names(len(model.gaps) - 1))
    if not model.cells:
        return "the existence of the region"
    if not all(np.array_equal(X, X.T) and _all_definite(X) for X in (P, *S)):
        return "the definiteness of its matrices"
    costs = []
    for n, gap in enumerate(model.gaps):
        A = gap.at_slopes(model.corners)[0]
        costs.append(A.mT @ S[n] @ A)
        # e⁺ᵀ P e⁺ < yᵀ Sₙ y + μ² (‖w‖² + ‖v‖²), where y = Aₙ e. It is convex in L, so it holds between the gains too.
        budget = block_diag(S[n], claim.mu**2 * np.eye(model.size + 2))
        for cell, points in model.cells.items():
            _, M, C = gap.at_slopes(points)
            for L in np.unique(claim.gain[cell, :, n], axis=0):
                closed = M - L @ C
                step = np.concatenate([closed, closed @ model.D[n], np.tile(-model.sigma * L, (len(M), 1, 1))], axis=2)
                if not _all_definite(budget - step.mT @ P @ step):
                    return "the correction inequality"
    if not _all_definite(P - model.H.T @ model.H - np.tensordot(model.laws, np.array(costs), 1)):
        return "the link's inequality"
    return None
