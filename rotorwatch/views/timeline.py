"""The timeline of a report: a lane for each unit, and the events in a table."""

from collections.abc import Sequence
from typing import Any

import plotly.graph_objects as go  # type: ignore[import-untyped]

from rotorwatch.replay.event_words import TITLES, EventRecord, course, gravest, units_of
from rotorwatch.views.figures import BLUE, GREY, INK, ORANGE, plain, plot
from rotorwatch.views.html import paragraphs, table

MOST_SHOWN = 300
_COLOURS = dict(zip(TITLES, ("#b3122b", "#7a3fa0", ORANGE, INK, BLUE, GREY), strict=True))
_SYMBOLS = dict(zip(TITLES, ("diamond", "x", "triangle-down", "square", "circle", "triangle-up"), strict=True))


def _lanes(events: list[EventRecord], units: Sequence[str], period: tuple[float, float]) -> str:
    kinds, traces = [kind for kind in TITLES if any(event["kind"] == kind for event in events)], []
    for number, kind in enumerate(kinds):
        times: list[float | None] = []
        lanes: list[float] = []
        for event in (event for event in events if event["kind"] == kind):
            end = period[1] if event["end"] is None else event["end"]
            for lane in (units.index(name) for name in units_of(event) if name in units):
                times += [*(time - period[0] for time in (event["start"], event["raised"], end)), None]
                lanes += [lane + 0.7 * ((number + 0.5) / len(kinds) - 0.5)] * 4
        look: dict[str, Any] = {"mode": "lines+markers", "line": {"color": _COLOURS[kind], "width": 3}}
        look["marker"] = {"symbol": _SYMBOLS[kind], "size": [0, 10, 0, 0] * (len(times) // 4), "opacity": 1}
        traces.append(go.Scatter(x=times, y=lanes, name=TITLES[kind], hoverinfo="x+name", **look))
    axis = {"tickvals": list(range(len(units))), "ticktext": [plain(name) for name in units], "showgrid": False}
    caption = "Each event from its start to its end, with a mark where it was raised"
    view = (0, period[1] - period[0])
    return plot(caption, traces, axis | {"range": [len(units) - 0.5, -0.5]}, view, hovermode="closest", showlegend=True)


def timeline(events: Sequence[EventRecord], units: Sequence[str], period: tuple[float, float]) -> str:
    """HTML for `figures.page`; empty without events. Times in it count from the start of `period`."""
    if not events:
        return ""
    shown = gravest(events, MOST_SHOWN)
    rows = [
        [f"{e['start'] - period[0]:.2f} s", TITLES[e["kind"]], e["unit"], f"{e['text']} {course(e).capitalize()}."]
        for e in shown
    ]
    rest = [f"These are the {len(shown)} gravest of {len(events)} events; --events writes them all."]
    return (
        f"<h2>Timeline</h2>{_lanes(shown, units, period)}"
        f'<div class="wide events">{table(["Start", "Event", "Unit", "What was seen"], rows)}</div>'
        + paragraphs(rest if len(shown) < len(events) else [], "aside")
    )
