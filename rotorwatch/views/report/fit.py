"""Whether the residuals suggest that the model does not fit.

Noise leaves residuals that change sign from frame to frame; a wrong model leaves ones that persist. So the measure is
the mean product of each residual with the one before, to which independent noise adds nothing.
"""

from typing import NamedTuple

import numpy as np

from rotorwatch.devices.frames import MEASURED, Rows
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.runtime.engine.core import Tally

SETTLING_S = 2.0
LIMIT = 1.5  # times the noise
FILTER_NOISE_GAIN = 1.4  # a residual holds the prediction's noise as well as the frame's
MAX_SPIKE_SHARE = 0.02

BLIND_SPOTS = (
    "Small residuals do not prove the constants right. Steady data cannot reveal a wrong xq, which shifts the angle, "
    "nor a wrong xd, which shifts the field voltage; inertia and the transient constants show only in a disturbance, "
    "and only when they are far off. Frames outside the certified region are not judged."
)


class Verdict(NamedTuple):
    doubtful: bool
    text: str


class FitCheck:
    def __init__(self, unit: Unit) -> None:
        self._unit, self._block = unit, max(60, round(unit.pmu.rate))
        self._start: float | None = None
        self._pending = np.zeros((0, 3))
        self._blocks: list[np.ndarray] = []  # of (seconds from the start, mean square, mean product)

    def __call__(self, rows: Rows) -> None:
        if not len(rows):
            return
        self._start = rows["time"][0] if self._start is None else self._start
        time = rows["time"] - self._start
        judged = (rows["status"] == MEASURED) & rows["in_region"] & (np.abs(time) >= SETTLING_S)
        judged &= np.isfinite(rows["residual_d"])
        new = np.column_stack([time, rows["residual_d"], np.nan_to_num(rows["residual_q"])])[judged]
        table = np.concatenate([self._pending, new])
        whole = len(table) // self._block * self._block
        blocks, self._pending = table[:whole].reshape(-1, self._block, 3), table[whole:]
        residuals = blocks[:, :, 1:]
        squares = (residuals**2).sum(axis=2).mean(axis=1)
        products = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=2).mean(axis=1).clip(0)
        if whole:
            self._blocks.append(np.column_stack([blocks[:, 0, 0], squares, products]))

    def verdict(self, tally: Tally) -> Verdict:
        signs, stated = [], self._unit.noise.voltage
        if restarts := tally.reasons["restart"]:
            signs.append(f"the filter lost track {restarts} time(s)")
        if (spikes := tally.reasons["spike"]) > max(10, MAX_SPIKE_SHARE * tally.statuses["measured"]):
            signs.append(f"{spikes} frames were rejected as too far from their prediction")
        calm = "Not judged: too few frames were measured inside the certified region."
        if self._blocks:
            time, squares, products = np.concatenate(self._blocks).T
            axes = 2 if self._unit.reads_phasors else 1
            seen = np.sqrt(np.median(squares - products).clip(0) / axes) / FILTER_NOISE_GAIN
            limit, worst = LIMIT * max(stated, seen), np.argmax(products)
            size = f"{np.sqrt(products[worst]):.2g} pu, against a limit of {limit:.2g}"
            calm = f"No sign of misfit. The largest persistent residual is {size}."
            if over := int((products > limit**2).sum()):
                signs.append(
                    f"the residuals persist in {over} of {len(time)} blocks of {self._block} frames, "
                    f"most from {time[worst]:.1f} s ({size})"
                )
            if self._unit.reads_phasors and seen > LIMIT * stated:
                calm += f" The noise is about {seen:.2g} pu, and the design assumes noise.voltage = {stated:g}."
        if signs:
            remedy = "Check the machine's constants and ratings, and the PMU's scaling."
            return Verdict(True, f"The model may not fit: {'; '.join(signs)}. {remedy}")
        return Verdict(False, calm)
