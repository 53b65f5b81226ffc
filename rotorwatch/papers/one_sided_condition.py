"""The one-sided condition dᵀW(φ(x + d) − φ(x)) ≤ ρ‖d‖², for the weight W that a design found.

W has a column for every state, and a row for each estimated one. Those come last, and d moves only them.
"""

from itertools import product

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.papers.nonlinearity import Nonlinearity

POINTS = 400
MAX_CORNER_ENTRIES = 10


def proved_constant(phi: Nonlinearity, weight: Array) -> float | None:
    """A ρ for which the condition holds everywhere, or None if the slopes of φ have no known bound."""
    if (slopes := phi.slopes()) is None:
        return None
    slopes = slopes[:, -len(weight) :]
    entries = np.nonzero(slopes)
    if len(entries[0]) > MAX_CORNER_ENTRIES:
        products = (np.abs(weight) @ slopes)[None]
    else:  # the largest eigenvalue is convex in the Jacobian, so it peaks at a corner of the box of slopes
        signs = np.array(list(product((-1, 1), repeat=len(entries[0]))))
        corners = np.zeros((len(signs), *slopes.shape))
        corners[:, entries[0], entries[1]] = signs * slopes[entries]
        products = weight @ corners
    return float(np.linalg.eigvalsh(products + products.mT).max() / 2)


def sampled_constant(phi: Nonlinearity, weight: Array, region: float) -> float:
    """The largest ratio met on pairs of states within ±region. No smaller ρ can hold; a larger may be needed."""
    estimated, states = weight.shape
    random, axes, step, worst = np.random.default_rng(0), np.eye(states)[-estimated:], 1e-5 * region, -np.inf
    sizes = (region - step) * np.concatenate([[0], np.logspace(-3, 0, POINTS // 2), np.ones(POINTS // 2 - 1)])
    for x in sizes[:, None] * random.uniform(-1, 1, (POINTS, states)):
        slope = weight @ np.transpose([phi(x + step * axis) - phi(x - step * axis) for axis in axes])
        if not np.isfinite(slope).all():
            return np.inf
        direction = np.linalg.eigh(slope + slope.T)[1][:, -1]
        d = step * direction @ axes
        worst = max(worst, float(direction @ weight @ (phi(x + d) - phi(x - d))) / (2 * step))
    return worst
