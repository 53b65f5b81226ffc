"""What the report draws: the columns taken from the estimates, and the panels that show them."""

import base64
from typing import Any

import numpy as np

from rotorwatch.devices.frames import BANDS, MEASURED, PREDICTED, QUANTITIES, REJECTED, STALE, Rows
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.replay.scoring import Truth
from rotorwatch.replay.unknowable import lacks_angle
from rotorwatch.runtime.engine.kernels.screening import NONE, REASONS
from rotorwatch.views.plot import BAND_OF, LABELS
from rotorwatch.views.report.power_plane import STEP, Visited, region_image
from rotorwatch.views.trace import Trace

MEASUREMENTS = {"v": "voltage (pu)", "i": "current (pu)", "p": "active power P (pu)", "q": "reactive power Q (pu)"}
LANES = ("missing", "stale", "unusable", *REASONS[1:], "outside")


def _packed(columns: dict[str, Array]) -> dict[str, str]:
    """Base64. Time needs double precision; lanes are flags."""
    kinds = {"time": "<f8"} | dict.fromkeys(LANES, "u1")
    return {
        name: base64.b64encode(values.astype(kinds.get(name, "<f4")).tobytes()).decode()
        for name, values in columns.items()
    }


class Series:
    def __init__(self, unit: Unit, truth: Truth | None) -> None:
        self._unit, self._truth, self._visited = unit, truth, Visited()
        self._trace = Trace(("time", *QUANTITIES, *BANDS, *MEASUREMENTS, "residual_d", "residual_q", *LANES))

    def __call__(self, rows: Rows) -> None:
        status, reason = rows["status"], rows["reason"]
        # Through a missing frame the rows hold the last phasors, which are no measurement.
        voltage = np.where(status == MEASURED, rows["vd"] + 1j * rows["vq"], np.nan)
        current = np.where(status == MEASURED, rows["id"] + 1j * rows["iq"], np.nan)
        power = voltage * current.conj()
        columns = {"v": np.abs(voltage), "i": np.abs(current), "p": power.real, "q": power.imag}
        columns |= {"missing": status == PREDICTED, "stale": status == STALE}
        columns |= {"unusable": (status == REJECTED) & (reason == NONE)}
        columns |= {name: reason == code for code, name in enumerate(REASONS)}
        columns |= {"outside": ~rows["in_region"] & np.isfinite(rows["eq1_pu"])}
        self._trace.extend(np.column_stack([columns[n] if n in columns else rows[n] for n in self._trace.names]))
        self._visited.add(power, rows["in_region"])

    @property
    def frames_per_band(self) -> int:
        """How many frames each drawn range stands for; 0 if every frame is drawn."""
        return self._trace.stretch if self._trace.stretch > 2 else 0

    @property
    def lacks_angle(self) -> bool:
        return lacks_angle(self._trace.columns())

    def span(self) -> tuple[float, float]:
        time = self._trace.columns()["time"]
        return float(time[0]), float(time.max())

    def voltage(self) -> float | None:
        """The typical terminal voltage, if there is a P–Q plane to draw."""
        values = self._trace.columns()["v"]
        live = values[values > 0.1]
        return round(float(np.median(live)), 2) if self._unit.reads_phasors and len(live) else None

    def drawing(self) -> dict[str, Any]:
        columns, (start, end), voltage = self._trace.columns(), self.span(), self.voltage()
        columns["time"] = columns["time"] - start
        residuals = {"residual_d": "residual of E″d (pu)", "residual_q": "residual of E″q (pu)"}
        panels = {
            "states": {name: LABELS.get(name, name) for name in QUANTITIES if np.isfinite(columns[name]).any()},
            "measurements": MEASUREMENTS if voltage else {},
            "residuals": residuals if self._unit.reads_phasors else {"residual_d": "residual of the power (pu)"},
        }
        drawing = {"panels": panels, "lanes": LANES, "errors": BAND_OF, "period": 1 / self._unit.pmu.rate}
        drawing |= {"estimate": {"banded": bool(self.frames_per_band), "columns": _packed(columns)}}
        if self._truth:
            trace, time = Trace(tuple(self._truth)), self._truth["time"]
            table = np.column_stack(list((self._truth | {"time": time - start}).values()))
            trace.extend(table[(time >= start) & (time <= end)])
            drawing["truth"] = {"banded": trace.stretch > 2, "columns": _packed(trace.columns())}
        if voltage:
            cells = {"columns": _packed(self._visited.columns())} if self.frames_per_band else None
            drawing["plane"] = {"strips": region_image(self._unit, voltage), "step": STEP, "cells": cells}
        return drawing
