"""How far each fitted parameter may be wrong.

The likelihood's curvature alone gives widths that are too narrow, since it takes the model to be right. So they are
widened, and held against how far the fit moves when one event, or one second of an event, is left out.
"""

import numpy as np
from numpy.typing import NDArray

from rotorwatch.calibration.likelihood import Likelihood
from rotorwatch.calibration.search import Fit
from rotorwatch.devices.quantities import Array

SIGMAS = 1.96
# By how much the data's own standard deviations are widened with one, two, and more events.
WIDENING = (2.0, 1.6, 1.3)
ENOUGH_EVENTS = 3  # with fewer, leaving one out says too little


def half_widths(likelihood: Likelihood, fit: Fit) -> Array:
    """At 95 %, for every parameter, in the unit of its prior's spread; 0 for one that was held."""
    events = likelihood.signals["event"]
    count, (_, information) = len(np.unique(events)), fit.slopes.sums()
    widened = information / WIDENING[min(count, len(WIDENING)) - 1] ** 2 + np.eye(len(fit.free))
    variances = [np.diag(np.linalg.inv(widened))]
    if count > 1:
        variances.append(_jackknife(fit, information, events))
    if count < ENOUGH_EVENTS:
        variances.append(_jackknife(fit, information, np.arange(len(events)) // likelihood.unit.pmu.rate))
    widths = np.zeros(len(fit.point))
    widths[fit.free] = SIGMAS * np.sqrt(np.max(variances, axis=0))
    return np.asarray(widths * likelihood.parameters.spreads)


def _jackknife(fit: Fit, information: Array, groups: NDArray[np.generic]) -> Array:
    """Each group is left out by one Newton step from the fit."""
    moves = []
    for group in np.unique(groups):
        gradient, share = fit.slopes.sums(groups == group)
        moves.append(np.linalg.solve(information - share + np.eye(len(share)), gradient))
    return np.asarray((len(moves) - 1) * np.var(moves, axis=0))
