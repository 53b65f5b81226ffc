"""The page that tells what happened to several units."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, Rows, joined
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.files import PathLike, atomic_write
from rotorwatch.replay.incident import Incident
from rotorwatch.views.answer import answer, listed
from rotorwatch.views.figures import BLUE, GREY, INK, ORANGE, Curve, page, time_plot
from rotorwatch.views.html import paragraphs, table
from rotorwatch.views.timeline import timeline
from rotorwatch.views.trace import Trace

POINTS = 16_000  # in a plot, shared among the units
_COLOURS = (BLUE, ORANGE, "#1d8348", "#7a3fa0", INK, GREY, "#b3122b")
_DASHES = ("solid", "6px,3px", "2px,2px", "8px,3px,2px,3px")
_PLOTS = {
    "angle": ("Rotor angle ahead of {reference}, wrapped to half a turn either side of its first value", "degrees"),
    "speed": ("Rotor speed", "pu"),
    "active": ("Active power at the terminals", "MW"),
    "reactive": ("Reactive power at the terminals", "Mvar"),
    "voltage": ("Terminal voltage", "pu"),
}


class IncidentReport:
    """A sink for the rows of all units, in the order of time. Angles are against the first unit that has one."""

    def __init__(self, units: Sequence[Unit]) -> None:
        self._units = units
        self._traces = [Trace(("time", *_PLOTS), max(1000, POINTS // len(units))) for _ in units]
        self._reference: int | None = None
        self._latest = np.zeros(0, ESTIMATE_ROW)  # of the reference
        self._first_angles = [math.nan] * len(units)

    def __call__(self, rows: Rows) -> None:
        if self._reference is None:
            angled = np.unique(rows["unit"][np.isfinite(rows["delta_deg"])]).tolist()
            self._reference = next((index for index in angled if self._units[index].reads_phasors), None)
        reference = joined(self._latest, rows[rows["unit"] == self._reference])
        self._latest = reference[-1:].copy()
        for index, (unit, trace) in enumerate(zip(self._units, self._traces, strict=True)):
            own = rows[rows["unit"] == index]
            voltage, current = own["vd"] + 1j * own["vq"], own["id"] + 1j * own["iq"]
            power = voltage * current.conj() * (phasor_machine(unit).rated_mva if unit.reads_phasors else math.nan)
            angle = self._angle(index, own, reference)
            trace.extend(np.column_stack([own["time"], angle, own["speed_pu"], power.real, power.imag, abs(voltage)]))

    def _angle(self, index: int, own: Rows, reference: Rows) -> Array:
        if self._reference is None or not len(reference) or not self._units[index].reads_phasors:
            return np.full(len(own), np.nan)
        # Rates differ, so the reference's last estimate is carried on at its speed.
        unit = self._units[self._reference]
        before = np.maximum(np.searchsorted(reference["time"], own["time"], "right") - 1, 0)
        age = own["time"] - reference["time"][before]
        turn = 360 * unit.machine.frequency_hz * (reference["speed_pu"][before] - 1) * age
        angle = own["delta_deg"] - reference["delta_deg"][before] - turn
        angle[np.abs(age) > 1.5 / unit.pmu.rate] = np.nan
        if math.isnan(self._first_angles[index]) and np.isfinite(angle).any():
            self._first_angles[index] = float(wrap_degrees(angle[np.isfinite(angle)])[0])
        return self._first_angles[index] + wrap_degrees(angle - self._first_angles[index])

    def _plots(self, start: float, end: float) -> list[str]:
        curves: dict[str, list[Curve]] = {name: [] for name in _PLOTS}
        for index, (unit, trace) in enumerate(zip(self._units, self._traces, strict=True)):
            columns = trace.columns()
            # A long silence has no rows at all, and no line may be drawn across it.
            gaps = np.flatnonzero(np.diff(columns["time"]) > 2 * trace.stretch / unit.pmu.rate) + 1
            time, *series = (np.insert(column, gaps, np.nan) for column in columns.values())
            look = _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]
            for name, values in zip(_PLOTS, series, strict=True):
                if np.isfinite(values).any():
                    curves[name].append(Curve(unit.name, values, *look, time - start))
        reference = self._units[self._reference or 0].name
        return [
            time_plot(caption.format(reference=reference), scale, np.zeros(0), curves[name], (0, end - start))
            for name, (caption, scale) in _PLOTS.items()
            if len(curves[name]) > (name == "angle")
        ]

    def save(self, path: PathLike, incident: Incident) -> None:
        names, period = [unit.name for unit in self._units], incident.period
        outcomes = [account.outcome for account in incident.accounts]
        warnings = [*incident.caveats, *(f"{each.unit}: {text}" for each in outcomes for text in each.warnings)]
        logs = [
            [
                outcome.unit,
                Path(job.log).name,
                f"{first - period[0]:.2f} to {last - period[0]:.2f} s",
                f"{job.design.unit.pmu.rate:g}",
                ". ".join([*outcome.notes, *outcome.summary]),
            ]
            for job, outcome, first, last, _ in incident.accounts
        ]
        hints = ["Drag across a plot to zoom; double-click to see it all."]
        if any(trace.stretch > 2 for trace in self._traces):
            hints.append("The logs are long, so each stretch is drawn by its least and greatest value.")
        body = [
            answer(outcomes, incident.events, period),
            paragraphs([f"Warning: {text}" for text in warnings], "warning"),
            timeline(incident.events, names, period),
            "<h2>The units side by side</h2>",
            *self._plots(*period),
            paragraphs([" ".join(hints)], "aside screen"),
            f'<h2>Logs</h2><div class="wide events">{table(["Unit", "Log", "Covers", "Frames/s", "Read"], logs)}</div>',
            paragraphs([f"Made by rotorwatch {version('rotorwatch')}."], "aside"),
        ]
        with atomic_write(path) as file:
            file.write(page(f"Incident at {listed(names)}", "incident", "\n".join(body)).encode(errors="replace"))
