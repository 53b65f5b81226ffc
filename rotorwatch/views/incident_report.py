"""The page that tells what happened to several units."""

import math
from collections.abc import Iterable, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import BANDS, ESTIMATE_ROW, Rows, joined
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.files import PathLike
from rotorwatch.replay.event_words import EventRecord, gravest, gravity, listed
from rotorwatch.replay.incident import Incident
from rotorwatch.views.html import boxed, paragraphs, table
from rotorwatch.views.report.answer import finding, happened, machine_words, opening, period_words
from rotorwatch.views.report.capability import capability
from rotorwatch.views.report.figures import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, Curve, Page, time_plot, zooming
from rotorwatch.views.report.history import CloseUps
from rotorwatch.views.report.quantities import LOAD_ANGLE_WORDS, PLOTS, TERMINALS, Quantity
from rotorwatch.views.report.series import SLIP_MEMORY_S, Series
from rotorwatch.views.report.timeline import MOST_MARKED, timeline
from rotorwatch.views.report.trust import trust
from rotorwatch.views.report.turns import Turns

MOST_CHARTS = 4
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, INK, GREY, RED)
_DASHES = ("solid", "6px,3px", "2px,2px", "8px,3px,2px,3px")
_ROTORS = ("load_angle_deg", "ahead_deg", "speed_pu")


class IncidentReport:
    """A sink for the rows of all units, in the order of time. Angles are against the first unit that has one."""

    def __init__(self, units: Sequence[Unit]) -> None:
        self._units = units
        self._series = [Series(unit, (*TERMINALS, *_ROTORS, *BANDS, "outside"), len(units)) for unit in units]
        self._close_ups = CloseUps([series.history for series in self._series])
        self._reference: int | None = None
        self._latest = np.zeros(0, ESTIMATE_ROW)  # of the reference
        self._first_angles, self._turns = [math.nan] * len(units), [Turns(SLIP_MEMORY_S) for _ in units]

    def expect(self, events: Iterable[EventRecord]) -> None:
        self._close_ups.expect(events)

    def __call__(self, rows: Rows) -> None:
        if self._reference is None:
            angled = np.unique(rows["unit"][np.isfinite(rows["delta_deg"])]).tolist()
            self._reference = next((index for index in angled if self._units[index].reads_phasors), None)
        reference = joined(self._latest, rows[rows["unit"] == self._reference])
        self._latest = reference[-1:].copy()
        for index, series in enumerate(self._series):
            own = rows[rows["unit"] == index]
            series.extend(own, ahead_deg=self._angle(index, own, reference))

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
        return self._first_angles[index] + self._turns[index](
            own["time"], wrap_degrees(angle - self._first_angles[index])
        )

    def _plots(self, names: Sequence[str], order: list[int]) -> str:
        ahead = Quantity(f"Rotor angle ahead of {self._units[self._reference or 0].name}", "degrees")
        plots = []
        for name in names:
            caption, scale, band = PLOTS.get(name, ahead)
            looks = zip(order, cycle(_COLOURS), cycle(_DASHES))
            curves = [
                Curve(self._units[index].name, index, name, colour, dash, band)
                for index, colour, dash in sorted(looks)
                if self._series[index].knows(name)
            ]
            if len(curves) > (name == "ahead_deg"):
                plots.append(time_plot(caption, scale, curves, 260, named=True))
        return "".join(plots)

    def save(self, path: PathLike, incident: Incident) -> None:
        names, events = [unit.name for unit in self._units], incident.events
        self.expect(events)
        times = np.concatenate([series.drawable.extremes("time") for series in self._series])
        period, outcomes = (float(times.min()), float(times.max())), [each.outcome for each in incident.accounts]
        page = Page(period, marks=[event["start"] for event in gravest(events, MOST_MARKED)])
        for series in self._series:
            page.source(series.drawable, ["outside"])
        warnings = [*incident.caveats, *(f"{each.unit}: {text}" for each in outcomes for text in each.warnings)]
        logs = [
            [
                outcome.unit,
                f"{machine_words(job.design.unit)} Log: {Path(job.log).name}. {period_words((first, last))} "
                + ". ".join([*outcome.notes, *outcome.summary]),
            ]
            for job, outcome, first, last, _ in incident.accounts
        ]
        # The unit that fared worst gets the plainest line, and the first chart.
        order = [*map(names.index, dict.fromkeys([*(event["unit"] for event in sorted(events, key=gravity)), *names]))]
        charted = [(self._series[index], index) for index in order[:MOST_CHARTS]]
        rest = f"These are {MOST_CHARTS} of the units, the worst off first; the replay command charts any other."
        terminals = self._plots(TERMINALS, order)
        plots = [
            terminals and f"<h2>At the terminals</h2>{terminals}",
            f"<h2>The rotors</h2>{self._plots(_ROTORS, order)}",
            paragraphs([f"{LOAD_ANGLE_WORDS} So is the angle between rotors. Shading is a 95 % band."], "aside"),
            capability(charted, rest if len(names) > MOST_CHARTS else ""),
        ]
        findings = happened(events, period) or finding("No event was found")
        parts = [
            opening([period_words(period)], findings, trust(self._series, outcomes, events), warnings),
            timeline(events, names, period),
            zooming("".join(plots)),
            f"<h2>The logs and the links</h2>{boxed(table((), logs), 'facts')}",
        ]
        page.save(path, f"Incident at {listed(names)}", "incident", parts)
