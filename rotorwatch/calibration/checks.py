"""Reasons to distrust a fit: the wiring, and events that the model cannot follow."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from rotorwatch.calibration.likelihood import Likelihood
from rotorwatch.calibration.search import Fit, cost
from rotorwatch.calibration.verdict import unknowable
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError

TURNS_TRIED_DEG = np.arange(-150, 181, 30)
# Beyond the first of each pair a fit is doubted, and beyond the second refused.
TURN_DEG = (2.0, 8.0)
RATIO = (1.15, 1.35)
WORST_DATA_SHEET = 1.25  # a few constants may be off together by chance
POOR_PER_NOISE, POOR_PU, POOR_OVER_S = 2.5, 0.006, 1.0
MOST_ROUGH_DRIVE = 3.0  # of a switching; between two frames the drive can be wrong by no more than it steps


def likeliest_turn(likelihood: Likelihood) -> Array:
    """The prior's centre, with the current turned by the multiple of 30° that suits the events best."""
    index = likelihood.parameters.names.index("turn")
    points = np.zeros((len(TURNS_TRIED_DEG), len(likelihood.parameters.names)))
    points[:, index] = np.radians(TURNS_TRIED_DEG) / likelihood.parameters.spreads[index]
    costs = [cost(likelihood, point) for point in points]
    if math.isinf(min(costs)):
        raise InputError("the model cannot follow these events at all; check the unit's ratings and the logs' units")
    return np.asarray(points[np.argmin(costs)])


def turn_doubts(likelihood: Likelihood, fit: Fit, widths: Array) -> list[str]:
    """Raises InputError where the wiring is plainly wrong. The fit must have had the wiring free."""
    index, doubts = likelihood.parameters.names.index("turn"), []
    if likelihood.parameters.values(fit.point)["rough_drive"] > MOST_ROUGH_DRIVE:
        return ["the voltage does not answer the current's steps; check that both are of one unit and one instant"]
    turn = math.remainder(math.degrees(likelihood.parameters.values(fit.point)["turn"]), 360)
    if abs(turn) > max(TURN_DEG[0], 1.5 * math.degrees(widths[index])):
        if "H" in unknowable(likelihood):  # with no sudden event, a change of the turbine's power can look the same
            return ["these events are too gentle to show that the wiring is right; record a fault or a line trip"]
        reverse = str(not likelihood.unit.pmu.reverse_current).lower()
        text = (
            f"the current is reversed; set pmu.reverse_current = {reverse}"
            if abs(turn) > 165
            else f"the events fit best with the current turned by {turn:+.0f}° against the voltage; check that "
            "both are of the same phase and from the same side of the transformer"
        )
        if abs(turn) > TURN_DEG[1]:
            raise InputError(f"{text}. Nothing was written")
        doubts.append(text)
    return doubts


def ratio_doubts(moved: dict[str, float]) -> list[str]:
    """A wrong ratio is the same as every reactance scaled one way, and H the other. Raises InputError if it is plain.

    `moved` holds the fractions by which the pinned constants have moved.
    """
    logs = np.log1p([move for name, move in moved.items() if name.startswith("x")])
    logs = np.append(logs, [-math.log1p(moved["H"])] if "H" in moved else [])
    if len(logs) < 2 or logs.min() < 0 < logs.max():
        return []
    factor = math.exp(abs(logs.mean()))
    text = (
        f"the constants are off together, as if the current read {math.exp(-logs.mean()):.2g} times its true size; "
        "check the current transformer's ratio, rated_mva, and that the constants are on that rating"
    )
    if factor > RATIO[1]:
        raise InputError(f"{text}. Nothing was written")
    return [text] if factor > (RATIO[0] if len(logs) > 3 else WORST_DATA_SHEET) else []


def poorly_fitted(likelihood: Likelihood, fit: Fit) -> dict[int, float]:
    """For each event that the model misses by far more than noise, the RMS error of E″ in its worst second."""
    signals, poor = likelihood.signals, {}
    errors = np.sum(fit.innovations.errors[:, :2] ** 2, axis=1)
    # What a switching or a gap explains is not the model's fault, and no single frame may decide.
    expected = np.sum(fit.innovations.variances[:, :2], axis=1)
    rough = uniform_filter1d(signals["roughness"] + signals["bridging"], 5) > 5 * signals["current_noise"]
    rough |= ~signals["has_angle"]
    for event in np.unique(signals["event"]).tolist():
        counted = (signals["event"] == event) & signals["seen"]
        limit = max(POOR_PER_NOISE * math.sqrt(2) * float(signals["voltage_noise"][counted][0]), POOR_PU)
        squares = np.where(rough, errors * np.minimum(1, limit**2 / (4 * expected)), errors)[counted]
        width = round(POOR_OVER_S * likelihood.unit.pmu.rate)
        if uniform_filter1d(np.minimum(squares, (3 * limit) ** 2), width).max() > limit**2:
            poor[event] = math.sqrt(uniform_filter1d(squares, width).max())
    return poor
