"""The report of a replay."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

from rotorwatch.design.plain_summary import explain
from rotorwatch.design.summary import describe
from rotorwatch.devices.frames import BANDS, QUANTITIES, Rows
from rotorwatch.files import PathLike
from rotorwatch.replay.event_words import EventRecord, gravest
from rotorwatch.replay.job import Job, Outcome
from rotorwatch.replay.scoring import Truth
from rotorwatch.replay.typical_band import band_scope
from rotorwatch.runtime.findings.misfit import BLIND_SPOTS
from rotorwatch.runtime.findings.swing_trace import HIGHEST_HZ
from rotorwatch.time_words import moment
from rotorwatch.views.html import boxed, paragraphs, table, with_code
from rotorwatch.views.report.answer import finding, happened, machine_words, opening, period_words
from rotorwatch.views.report.capability import capability
from rotorwatch.views.report.figures import Curve, Page, figure, time_plot, zooming
from rotorwatch.views.report.history import CloseUps, Span
from rotorwatch.views.report.oscillation import HEADER, Row, event_rows, speed_ringdown, speed_rows
from rotorwatch.views.report.quantities import LOAD_ANGLE_WORDS, PLOTS, TERMINALS
from rotorwatch.views.report.series import FLAGS, Series
from rotorwatch.views.report.timeline import MOST_LISTED, MOST_MARKED, timeline
from rotorwatch.views.report.trust import trust

MOST_MISFITS = 5
_RESIDUALS = ("residual_d", "residual_q")
_STATES = ("speed_pu", "efd_pu", "tm_pu", "eq1_pu", "ed1_pu", "delta_deg", "i")
_LANES = {"stale": "no estimate", "off_line": "off line", "outside": "not certified"}
_SMOOTHED = "These estimates are smoothed. The certificate is the filter's, and does not cover them."


class Report:
    """A sink for estimates, whose memory does not grow with the log. Tell it of events as they come, with `expect`."""

    def __init__(self, job: Job, truth: Truth | None = None) -> None:
        self._job, self._unit = job, job.design.unit
        self._series = Series(self._unit, (*TERMINALS, "i", *QUANTITIES, *BANDS, *_RESIDUALS, *FLAGS), truth=truth)
        self.expect = CloseUps([self._series.history]).expect

    def __call__(self, rows: Rows) -> None:
        self._series.extend(rows)

    @property
    def _period(self) -> Span:
        times = self._series.drawable.extremes("time")
        return (float(times.min()), float(times.max())) if len(times) else (0.0, 0.0)

    @property
    def _lacks_angle(self) -> bool:
        return self._series.knows("load_angle_deg") and not self._series.knows("delta_deg")

    def oscillations(self, events: Sequence[EventRecord]) -> list[Row]:
        """The table's rows."""
        swings, period = [event for event in events if event["kind"] == "oscillation"], self._period
        rows = [row for event in gravest(swings, MOST_LISTED) for row in event_rows(event, period)]
        if rows or self._series.drawable.ranges:
            return rows
        ((_, columns),) = self._series.drawable.exact
        found = speed_ringdown(columns["time"], columns["speed_pu"], self._unit.pmu.rate)
        return speed_rows(*found, period) if found else []

    def save(self, path: PathLike, outcome: Outcome) -> None:
        self.expect(outcome.events)
        events, period, series = outcome.events, self._period, self._series
        page = Page(period, marks=[event["start"] for event in gravest(events, MOST_MARKED)])
        source = page.source(series.drawable, FLAGS)
        scope = [machine_words(self._unit), f"{period_words(period)} Log: {Path(self._job.log).name}."]
        caveats = [*[_SMOOTHED] * self._job.smooth, *trust([series], [outcome], events)]
        if any(event["kind"] == "disturbance" for event in events):
            caveats.append("One unit's log cannot show whole areas parting. The incident command compares several.")
        parts = [
            opening(scope, happened(events, period) or self._no_events(), caveats, outcome.warnings),
            timeline(events, [self._unit.name], period),
            zooming(self._plots(source) + capability([(series, source)]) + self._workings(source)),
            self._oscillations(events),
            self._fit(events),
            self._certificate(),
            "<h2>The log and the link</h2>" + paragraphs([*outcome.notes, *outcome.summary], "fact"),
        ]
        page.save(path, self._unit.name, "report", parts)

    def _no_events(self) -> str:
        if not self._series.knows("load_angle_deg"):
            return finding(
                "Unknown: no frame gave an estimate", "“Gaps and rejected frames” below says why.", grave=True
            )
        if not self._unit.reads_phasors or (self._job.findings and not self._job.findings.enabled):
            return finding("Events were not sought", "They are not for this model or these settings; see the plots.")
        ranges = [
            f"{values.min():{form}} to {values.max():{form}} {PLOTS[name].unit}"
            for name, form in (("p", "z.1f"), ("q", "z.1f"), ("v", ".3f"))
            if len(values := (every := self._series.drawable.extremes(name))[every == every])
        ]
        unseen = " Without an angle, a pole slip cannot be seen." * self._lacks_angle
        return finding(
            "No event was found", escape(f"The unit ran at {', '.join(ranges)}.{unseen}" if ranges else unseen)
        )

    def _plot(self, source: int, name: str, height: int = 230) -> str:
        if not self._series.knows(name):
            return ""
        caption, unit, band = PLOTS[name]
        curves = [Curve("Estimate" if name in QUANTITIES else unit, source, name, band=band)]
        if self._series.knows(f"true_{name}"):
            curves.insert(0, Curve("Truth", source, f"true_{name}", "#b4bac3", width=4))
        if name in _RESIDUALS and not self._unit.reads_phasors:
            caption = "Residual of the power"
        return time_plot(caption.partition(", with")[0] if self._lacks_angle else caption, unit, curves, height)

    def _plots(self, source: int) -> str:
        terminals, angle = (
            "".join(self._plot(source, name, 190) for name in TERMINALS),
            self._plot(source, "load_angle_deg"),
        )
        words = f"{LOAD_ANGLE_WORDS} The shading is the 95 % band of the rotor's angle ({band_scope(self._unit)})."
        if self._lacks_angle:
            words = "The log has no angle, so the rotor angle, the speed and their bands are unknown and not drawn."
        if self._job.smooth:
            words += " The states are smoothed; the bands, the residuals and the region's marks are the filter's."
        return (terminals and f"<h2>At the terminals</h2>{terminals}") + (
            angle and f"<h2>The rotor</h2>{angle}{paragraphs([words], 'aside')}"
        )

    def _workings(self, source: int) -> str:
        states, residuals = (
            "".join(self._plot(source, name, 200) for name in names) for names in (_STATES, _RESIDUALS)
        )
        lanes = [(name, _LANES.get(name, name)) for name in FLAGS if self._series.knows(name)]
        caption = "Frames that were not used as they came, or whose estimate is not certified"
        gaps = figure(caption, "flags", 50 + 24 * len(lanes), source=source, lanes=lanes)
        return "".join(
            [
                states and f"<h2>Other quantities</h2>{boxed(states, 'panels')}",
                residuals and f"<h2>Residuals</h2>{boxed(residuals, 'panels')}",
                f"<h2>Gaps and rejected frames</h2>{gaps if lanes else paragraphs(['There are none.'])}",
            ]
        )

    def _oscillations(self, events: Sequence[EventRecord]) -> str:
        scope = (
            f"Sought from 0.2 to {HIGHEST_HZ:g} Hz, and below 0.4 times the frame rate. Damping is given only for a "
            "ringdown on which several fits agree. A swing that is brief, small or heavily damped can be missed, so "
            "look at the plots as well."
        )
        if (count := sum(event["kind"] == "oscillation" for event in events)) > MOST_LISTED:
            scope += f" These are the {MOST_LISTED} gravest of {count:,}."
        if self._lacks_angle:
            scope += " The log has no angle, so the speed and the source of a swing are unknown."
        if not self._unit.reads_phasors:
            scope += (
                " For the infinite-bus model only the speed's greatest ringdown is sought, and not in a long log. Its "
                "filter leans on the model, so these figures do too."
            )
        rows = self.oscillations(events)
        found = boxed(table(HEADER, rows), "wide long") if rows else paragraphs(["None found."])
        return f"<h2>Oscillations</h2>{found}{paragraphs([scope], 'aside')}"

    def _certificate(self) -> str:
        plain, exact = (
            boxed(table((), [(heading, with_code(text)) for heading, text in words(self._job.design)]), "facts")
            for words in (explain, describe)
        )
        return (
            f"<h2>What the certificate covers</h2>{paragraphs([_SMOOTHED] * self._job.smooth, 'warning')}{plain}"
            f'<details class="screen"><summary>In mathematical terms</summary>{exact}</details>'
        )

    def _fit(self, events: Sequence[EventRecord]) -> str:
        misfits = [f"From {moment(event['start'])}: {event['text']}" for event in events if event["kind"] == "misfit"]
        rest = [f"There are {len(misfits) - MOST_MISFITS:,} more."] * (len(misfits) > MOST_MISFITS)
        none = "No misfit was found." if self._series.knows("load_angle_deg") else "Unknown, as there is no estimate."
        found = paragraphs([*misfits[:MOST_MISFITS], *rest], "warning") or paragraphs([none])
        return f"<h2>Model fit</h2>{found}{paragraphs([BLIND_SPOTS], 'aside')}"
