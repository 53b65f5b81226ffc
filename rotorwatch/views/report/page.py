"""The report as one HTML file that loads nothing."""

import json
from datetime import UTC, datetime

import numpy as np

from rotorwatch.design.file import Design
from rotorwatch.design.summary import describe
from rotorwatch.devices.frames import Rows
from rotorwatch.files import PathLike, atomic_write
from rotorwatch.replay.scoring import Truth
from rotorwatch.replay.typical_band import band_scope
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.misfit import BLIND_SPOTS
from rotorwatch.runtime.findings.swing_trace import HIGHEST_HZ
from rotorwatch.views.html import asset, document, paragraphs, table
from rotorwatch.views.report.oscillation import HEADER, Row, event_rows, speed_ringdown, speed_rows
from rotorwatch.views.report.series import Series
from rotorwatch.views.trace import Trace


def _instant(time: float) -> str:
    if not 1e8 < time < 1e10:
        return f"{time:.3f} s on the log's clock"
    return datetime.fromtimestamp(time, UTC).isoformat(" ", "milliseconds").replace("+00:00", " UTC")


class Report:
    """A sink for estimates, whose memory does not grow with the log."""

    def __init__(self, design: Design, truth: Truth | None, smoothed: bool = False) -> None:
        self._smoothed = smoothed
        self._design, self._series = design, Series(design.unit, truth)
        self._speed = Trace(("time", "speed_pu"))

    def __call__(self, rows: Rows) -> None:
        self._series(rows)
        self._speed.extend(np.column_stack([rows["time"], rows["speed_pu"]]))

    def oscillations(self, events: list[Event]) -> list[Row]:
        """The table's rows, with times from the first frame."""
        origin, swings = self._series.span()[0], [event for event in events if event.kind == "oscillation"]
        rows = [row for event in swings for row in event_rows(event, origin)]
        if rows or self._series.frames_per_band:
            return rows
        time, speed = self._speed.columns().values()
        found = speed_ringdown(time - origin, speed, self._design.unit.pmu.rate)
        return speed_rows(*found) if found else []

    def save(self, path: PathLike, log_name: str, facts: list[str], warnings: list[str], events: list[Event]) -> None:
        start, end = self._series.span()
        misfits = [f"From {event.start - start:.1f} s: {event.text}" for event in events if event.kind == "misfit"]
        uncovered = ["These estimates are smoothed. The certificate is the filter's, and does not cover them."]
        data = json.dumps(self._series.drawing(), allow_nan=False).replace("<", "\\u003c")
        body = f"""\
{paragraphs([f"{log_name}: {end - start:.1f} s. Times are in seconds from {_instant(start)}."])}
{paragraphs(warnings, "warning")}{paragraphs(facts, "fact")}
<h2>Model fit</h2>{paragraphs(misfits, "warning") or paragraphs(["No misfit was found."])}
{paragraphs([BLIND_SPOTS], "aside")}
<h2>Oscillations</h2>{self._oscillations(events)}
<noscript><p class="warning">The plots need JavaScript.</p></noscript>
<nav><button id="reset">Show all</button> <output id="view"></output>
<span class="aside">Drag to zoom, Shift-drag to pan, double-click to show all.</span></nav>
{self._plots()}
<h2>What the certificate covers</h2>{paragraphs(uncovered if self._smoothed else [], "warning")}
{table((), describe(self._design))}
<script type="application/json" id="data">{data}</script>"""
        page = document(self._design.unit.name, "report", body, asset("page.js"))
        with atomic_write(path) as file:
            file.write(page.encode(errors="replace"))

    def _oscillations(self, events: list[Event]) -> str:
        rows, advice = self.oscillations(events), [event.text for event in events if event.kind == "oscillation"]
        scope = (
            f"Sought from 0.2 to {HIGHEST_HZ:g} Hz, and below 0.4 times the frame rate. Damping is given only for a "
            "ringdown on which several fits agree. A swing that is brief, small or heavily damped can be missed, so "
            "look at the plots as well."
        )
        if self._series.lacks_angle:
            scope += " The log has no angle, so the speed and the source of a swing are unknown."
        if not self._design.unit.reads_phasors:
            scope += (
                " For the infinite-bus model only the speed's greatest ringdown is sought, and not in a long log. Its "
                "filter leans on the model, so these figures do too."
            )
        found = table(HEADER, rows) + paragraphs(advice, "fact") if rows else paragraphs(["None found."])
        return found + paragraphs([scope], "aside")

    def _plots(self) -> str:
        band, voltage = self._series.frames_per_band, self._series.voltage()
        coarse = f"This log is long, so each band is the range of {band} frames. Every frame is in the estimates' file."
        html = paragraphs([coarse] if band else [], "warning")
        shading = f"The shading around the angle and the speed is their 95 % band ({band_scope(self._design.unit)})."
        if self._series.lacks_angle:
            shading = "The log has no angle, so the rotor angle, the speed and their bands are unknown and not drawn."
        if self._smoothed:
            shading += " The states are smoothed; the bands, the residuals and the region's marks are the filter's."
        html += f'<h2>States</h2>{paragraphs([shading], "aside")}<div class="panels" id="states"></div>'
        html += '<h2>Gaps and rejected frames</h2><div id="lanes"></div>'
        if voltage:
            source = "The frames that were used, at the machine's terminals and on its rating."
            html += f'<h2>Measurements</h2>{paragraphs([source], "aside")}<div class="panels" id="measurements"></div>'
        html += '<h2>Residuals</h2><div class="panels" id="residuals"></div>'
        if voltage:
            meaning = (
                "The certified region is a box in id, iq, E″d and E″q, and has no fixed outline in P and Q. Green is "
                f"its image in the steady state at {voltage:g} pu, this log's median voltage, without saturation. Each "
                "frame is marked by its own state, blue inside the region and red outside, so in a disturbance the "
                f"mark and the shading can differ. It shows {'the whole log' if band else 'the time in view'}."
            )
            html += f'<h2>P–Q path</h2>{paragraphs([meaning], "aside")}<div id="plane"></div>'
        return html
