"""The timeline of a report, and the events in a table. Each event leads to its plots."""

import json
from collections.abc import Sequence
from html import escape
from typing import Any

from rotorwatch.replay.event_words import TITLES, EventRecord, course, gravest, units_of
from rotorwatch.time_words import moment, utc
from rotorwatch.views.html import Markup, boxed, paragraphs, table
from rotorwatch.views.report.figures import BLUE, GREY, INK, ORANGE, PURPLE, RED, figure, plain
from rotorwatch.views.report.history import BEFORE_S, Span, around

MOST_LISTED, MOST_MARKED, MOST_LANES = 100, 1000, 24
_COLOURS = dict(zip(TITLES, (RED, PURPLE, ORANGE, INK, BLUE, GREY), strict=True))
_SYMBOLS = dict(zip(TITLES, ("diamond", "x", "triangle-down", "square", "circle", "triangle-up"), strict=True))


def clock(time: float, period: Span) -> str:
    """A time, with its date only if the period has several."""
    first, last = (utc(each)[:10] for each in period)
    return f"{utc(time)[11:]} UTC" if first and first == last and utc(time) else moment(time)


def _visit(event: EventRecord, period: Span) -> tuple[float, float, str]:
    """The span that its plots show, and what to call it."""
    start, end = around(event)
    end = end if event["end"] is None else min(end, max(event["end"], event["raised"]) + BEFORE_S)
    return max(start, period[0]), min(end, period[1]), f"{TITLES[event['kind']]} at {event['unit']}"


def link(event: EventRecord, period: Span) -> Markup:
    visit = escape(json.dumps(_visit(event, period)))
    return Markup(f'<a href="#plots" data-visit="{visit}">{clock(event["start"], period)}</a>')


def _traces(kind: str, placed: list[tuple[EventRecord, float]], period: Span) -> list[dict[str, Any]]:
    look = {"name": TITLES[kind], "legendgroup": kind}
    ends = [(event["start"], period[1] if event["end"] is None else event["end"], None) for event, _ in placed]
    bars = {"x": [time for times in ends for time in times], "y": [lane for _, lane in placed for _ in range(3)]}
    bars_look = {"mode": "lines", "line": {"color": _COLOURS[kind], "width": 3}, "hoverinfo": "skip"}
    marks = {"x": [event["start"] for event, _ in placed], "y": [lane for _, lane in placed], "hoverinfo": "x+name"}
    marker = {"symbol": _SYMBOLS[kind], "size": 12, "color": _COLOURS[kind]}
    visits = [_visit(event, period) for event, _ in placed]
    return [
        bars | bars_look | look | {"showlegend": False},
        marks | look | {"mode": "markers", "marker": marker, "customdata": visits, "hoverlabel": {"namelength": -1}},
    ]


def _lanes(events: list[EventRecord], units: Sequence[str], period: Span) -> str:
    """One unit has a lane for each kind, and several have a lane each."""
    kinds, traces = [kind for kind in TITLES if any(event["kind"] == kind for event in events)], []
    several, shown = len(units) > 1, list(units)
    if len(units) > MOST_LANES:
        shown = list(dict.fromkeys(event["unit"] for event in gravest(events, MOST_LANES)))
    for number, kind in enumerate(kinds):
        shift = 0.8 * ((number + 0.5) / len(kinds) - 0.5)
        placed = [
            (event, shown.index(name) + shift if several else number)
            for event in events
            for name in units_of(event)
            if event["kind"] == kind and name in shown
        ]
        traces += _traces(kind, placed, period)
    names = [plain(name) for name in shown] if several else [TITLES[kind] for kind in kinds]
    axis: dict[str, Any] = {"tickvals": list(range(len(names))), "ticktext": names, "range": [len(names) - 0.5, -0.5]}
    between = {"tickvals": [lane + 0.5 for lane in range(len(names) - 1)], "showgrid": True, "gridcolor": GREY}
    axis |= {"showgrid": False, "minor": between} if several else {}
    height = 80 + max(28, 11 * len(kinds)) * len(names) if several else 50 + 28 * len(names)
    caption = "Each event from its start to its end" + (", for the units of the gravest" if shown != units else "")
    return figure(caption, "timeline", height, traces=traces, yaxis=axis, legend=several)


def timeline(events: Sequence[EventRecord], units: list[str], period: Span) -> str:
    """Empty without events."""
    if not events:
        return ""
    several, rows = len(units) > 1, []
    for event in gravest(events, MOST_LISTED):
        seen = f"{event['text']} {course(event).capitalize()}."
        rows.append([link(event, period), TITLES[event["kind"]], *[event["unit"]] * several, seen])
    marked = f", and the timeline the {MOST_MARKED:,} gravest" if len(events) > MOST_MARKED else ""
    rest = f"Of {len(events):,} events the table has the {MOST_LISTED} gravest{marked}; --events writes them all."
    return "".join(
        [
            "<h2>Timeline</h2>",
            _lanes(gravest(events, MOST_MARKED), units, period),
            paragraphs(["Choose a mark or a time to see that event's plots."], "aside screen"),
            boxed(table(["Start", "Event", *["Unit"] * several, "What was seen"], rows), "wide long events"),
            paragraphs([rest] if len(events) > MOST_LISTED else [], "aside"),
        ]
    )
