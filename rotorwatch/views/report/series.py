"""What a report keeps of one unit's estimates."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rotorwatch.devices.frames import MEASURED, PREDICTED, REJECTED, STALE, Rows, withheld
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.scoring import Truth
from rotorwatch.replay.typical_band import TypicalBand
from rotorwatch.runtime.engine.kernels.screening import NONE, OFF_LINE, REASONS, UNEXCITED
from rotorwatch.views.report.history import Columns, Drawable, History
from rotorwatch.views.report.power_plane import Visited
from rotorwatch.views.report.turns import Turns

# In base64, and with Plotly's 5 MB, this keeps a page under 10 MB.
MOST_BYTES, MOST_FRAMES = 3_200_000, 40_000
SLIP_MEMORY_S = 5.0
FLAGS = ("missing", "stale", "unusable", *REASONS[1:], "outside")


class Series:
    """`names` are the columns to keep, and `shares` is the number of units on the page."""

    def __init__(self, unit: Unit, names: Sequence[str], shares: int = 1, truth: Truth | None = None) -> None:
        self.unit, self.visited, self.band = unit, Visited(), TypicalBand()
        self._truth = {
            name: np.unwrap(values, period=360) if name.endswith("_deg") and np.isfinite(values).all() else values
            for name, values in (truth or {}).items()
        }
        names = [*names, *(f"true_{name}" for name in self._truth if name in names)]
        size = 8 + sum(1 if name in FLAGS else 4 for name in names)
        self.history = History(["time", *names], unit.pmu.rate, min(MOST_FRAMES, MOST_BYTES // (size * shares)))
        self._turns = {"load_angle_deg": Turns(SLIP_MEMORY_S), "delta_deg": Turns()}

    def extend(self, rows: Rows, **columns: Array) -> None:
        if not len(rows):
            return
        # Through a missing frame the rows hold the last phasors, which are no measurement.
        measured = ((rows["status"] == MEASURED) | withheld(rows)) & self.unit.reads_phasors
        voltage, current = (np.where(measured, rows[d] + 1j * rows[q], np.nan) for d, q in (("vd", "vq"), ("id", "iq")))
        power = voltage * current.conj()
        mva = phasor_machine(self.unit).rated_mva if self.unit.reads_phasors else math.nan
        columns |= {"v": np.abs(voltage), "i": np.abs(current), "p": mva * power.real, "q": mva * power.imag}
        if self.unit.transformer:  # with no current, what is measured is the grid's voltage
            columns["v"][rows["reason"] == OFF_LINE] = np.nan
        columns |= {name: turns(rows["time"], rows[name]) for name, turns in self._turns.items()} | _flags(rows)
        for name, values in self._truth.items():
            true = np.interp(rows["time"], self._truth["time"], values, math.nan, math.nan)
            columns[f"true_{name}"] = _beside(true, columns[name]) if name in self._turns else true
        self.history.extend(np.array([columns[n] if n in columns else rows[n] for n in self.history.names], float))
        self.visited.add(power, ~columns["outside"].astype(bool))
        self.band(rows)

    @cached_property
    def drawable(self) -> Drawable:
        """Once the log has ended."""
        return self.history.drawable()

    def knows(self, name: str) -> bool:
        if name not in self.history.names:
            return False
        values = self.drawable.extremes(name)
        return bool((values > 0 if name in FLAGS else np.isfinite(values)).any())

    def voltage(self) -> float | None:
        """The terminal voltage in normal running, which a long sag does not shift; None if there never was any."""
        values = self.drawable.extremes("v")
        normal, live = values[np.abs(values - 1) < 0.1], values[values > 0.1]
        return round(float(np.median(normal if len(normal) else live)), 2) if len(live) else None


def _flags(rows: Rows) -> Columns:
    status, reason = rows["status"], rows["reason"]
    flags = {"missing": status == PREDICTED, "stale": status == STALE}
    flags["unusable"] = (status == REJECTED) & (reason == NONE)
    flags["outside"] = ~rows["in_region"] & (np.isfinite(rows["eq1_pu"]) | (reason == UNEXCITED))
    return flags | {name: reason == code for code, name in enumerate(REASONS)}


def _beside(angle: Array, other: Array) -> Array:
    """The same angle, on the turn that `other` is on."""
    return np.where(np.isfinite(other), other + wrap_degrees(angle - other), np.nan)
