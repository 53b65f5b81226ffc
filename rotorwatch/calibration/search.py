"""The most probable point, by Fisher scoring with Levenberg's damping.

The cost is −log of the prior and of Student's t for each innovation, so that no single frame decides anything. Noise
levels change the innovations' variances as well as the innovations, which a least-squares solver cannot allow for.
"""

import math
from typing import NamedTuple

import numpy as np

from rotorwatch.calibration.likelihood import Innovations, Likelihood
from rotorwatch.devices.quantities import Array

FREEDOM = 12.0  # of Student's t
NUDGE, LONGEST_STEP = 1e-5, 1.5
MAX_STEPS, SETTLED = 40, 0.03


class Slopes(NamedTuple):
    """For each frame, rows J and values r: the data's gradient is Σ Jᵀr, and its information Σ JᵀJ."""

    rows: Array
    values: Array

    def sums(self, frames: slice | np.ndarray = slice(None)) -> tuple[Array, Array]:
        rows = self.rows[frames].reshape(-1, self.rows.shape[-1])
        return rows.T @ self.values[frames].ravel(), rows.T @ rows


class Fit(NamedTuple):
    """`slopes` are with respect to the parameters in `free`."""

    point: Array
    free: list[int]
    innovations: Innovations
    slopes: Slopes
    settled: bool


def cost(likelihood: Likelihood, point: Array) -> float:
    try:
        errors, variances = likelihood(point)
    except ValueError:
        return math.inf
    with np.errstate(all="ignore"):
        total = np.sum((FREEDOM + 1) * np.log1p(errors**2 / (FREEDOM * variances)) + np.log(variances)) + point @ point
    return float(total) / 2 if np.isfinite(total) else math.inf


def search(likelihood: Likelihood, point: Array, free: list[int], settled_at: float = SETTLED) -> Fit:
    """From a `point` of finite cost. It has settled when a step gains less than `settled_at`."""
    least, damping, gained = cost(likelihood, point), 1e-3, math.inf
    for _ in range(MAX_STEPS):
        found = likelihood(point)
        fit = Fit(point, free, found, _slopes(likelihood, point, free, found), gained < settled_at)
        if fit.settled:
            break
        gradient, information = fit.slopes.sums()
        gradient, information = gradient + point[free], information + np.eye(len(free))
        gained = 0.0
        while not gained and damping < 1e6:
            step, trial = np.linalg.solve(information + damping * np.eye(len(free)), -gradient), point.copy()
            trial[free] += step
            if np.abs(step).max() <= LONGEST_STEP and (lower := cost(likelihood, trial)) < least:
                point, gained, least, damping = trial, least - lower, lower, damping / 10
            else:
                damping = max(4 * damping, 0.5)
    return fit


def _slopes(likelihood: Likelihood, point: Array, free: list[int], found: Innovations) -> Slopes:
    spread = np.sqrt(found.variances)
    scaled = found.errors / spread
    weight = (FREEDOM + 1) / (FREEDOM + scaled**2)
    root = np.sqrt(weight)
    rows = np.zeros((len(free), len(scaled), 2, scaled.shape[1]))
    for row, index in zip(rows, free, strict=True):
        for nudge in (NUDGE, -NUDGE):
            nudged = point.copy()
            nudged[index] += nudge
            try:
                errors, variances = likelihood(nudged)
            except ValueError:
                continue
            row[:, 0] = root * (errors - found.errors) / (spread * nudge)
            row[:, 1] = (variances / found.variances - 1) / (math.sqrt(2) * nudge)
            break
    values = np.stack([root * scaled, (1 - weight * scaled**2) / math.sqrt(2)], axis=1)
    return Slopes(np.ascontiguousarray(np.moveaxis(np.nan_to_num(rows, copy=False), 0, -1)), values)
