"""The modes of a swing that dies away, by the matrix pencil method."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.findings.swing_trace import HIGHEST_HZ, LOWEST_HZ

MOST_COLUMNS, MOST_ORDER = 32, 12
LEAST_CYCLES, LEAST_DAMPING, MOST_DAMPING = 1.8, 0.005, 0.35
MOST_MISFIT = 0.3  # what a fit leaves unexplained, over the mode's own size
AGREEMENT_HZ, AGREEMENT_DAMPING, AGREEMENT_POINTS = 0.03, 0.15, 0.012  # two shares, and a damping ratio


class Mode(NamedTuple):
    hertz: float
    damping: float  # the damping ratio
    size: float  # the amplitude at the first value
    spread: float  # the largest difference in damping of any other fit


def _subspace(rows: Array) -> tuple[Array, int]:
    """The rows' principal directions, strongest first, and how many of them stand out of the noise."""
    squares, directions = np.linalg.eigh(rows.T @ rows)
    order = int(np.count_nonzero(squares > max(12 * squares[len(squares) // 3], 1e-6 * squares[-1])))
    return directions[:, ::-1], max(order, 3)


def _roots(directions: Array, order: int, rate: float) -> list[complex]:
    basis = directions[:, : min(order, MOST_ORDER, len(directions) - 2)]
    last, shift = basis[-1], basis[:-1].T @ basis[1:]
    # The columns are orthonormal, so the least-squares shift needs only this correction for the row left out.
    poles = np.linalg.eigvals(shift + last[:, None] * (last @ shift / max(1 - last @ last, 1e-12)))
    return [cmath.log(pole) * rate for pole in poles.tolist() if 1e-6 < abs(pole) < 1.5]


def _damping(root: complex) -> float:
    return -root.real / abs(root)


def find_modes(values: Array, rate: float, least: float) -> list[Mode]:
    """The modes on which three fits agree, strongest first. There are none if something in the swing does not decay."""
    values, count = values - values.mean(), len(values)
    columns, cut = min(count // 3 + 2, MOST_COLUMNS), min(count // 8, round(rate))
    rows = values[np.arange(count - columns + 1)[:, None] + np.arange(columns)]
    roots = _roots(*_subspace(rows), rate)
    lowest, highest = math.tau * max(LOWEST_HZ, LEAST_CYCLES * rate / count), math.tau * min(HIGHEST_HZ, 0.4 * rate)
    swings = [index for index, root in enumerate(roots) if lowest <= root.imag <= highest]
    if not swings:
        return []
    waves = np.exp(np.arange(count)[:, None] / rate * np.array(roots))
    scales = np.linalg.norm(waves, axis=0)
    waves /= scales
    weights = np.linalg.solve(waves.conj().T @ waves + 1e-12 * np.eye(len(roots)), values @ waves.conj())
    misfit, energies = np.linalg.norm(values - waves @ weights), (math.sqrt(2) * np.abs(weights)).tolist()
    sizes = (2 * np.abs(weights) / scales).tolist()
    swings.sort(key=lambda index: -energies[index])
    swings = [index for index in swings if energies[index] > 0.15 * energies[swings[0]]]
    if any(_damping(roots[index]) < LEAST_DAMPING for index in swings):
        return []
    later, (earlier, order) = _subspace(rows[cut:]), _subspace(rows[:-cut])
    others, modes = (_roots(*later, rate), _roots(earlier, order + 2, rate)), []
    for index in swings:
        root, damping = roots[index], _damping(roots[index])
        alike = [[other for other in fit if abs(other.imag / root.imag - 1) < AGREEMENT_HZ] for fit in others]
        spread = max(min((abs(_damping(other) - damping) for other in fit), default=math.inf) for fit in alike)
        # Two close poles trade damping with each other.
        alone = sum(abs(roots[other].imag / root.imag - 1) < 0.15 for other in swings) == 1
        clear = alone and misfit < MOST_MISFIT * energies[index] and sizes[index] >= least
        if (
            clear
            and 2 * spread < damping < MOST_DAMPING
            and spread < max(AGREEMENT_POINTS, AGREEMENT_DAMPING * damping)
        ):
            modes.append(Mode(root.imag / math.tau, damping, sizes[index], spread))
    return modes
