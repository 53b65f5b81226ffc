"""The opening of a report: which machine and period, what happened to whom and when, and how far to trust it."""

from collections.abc import Iterable, Sequence
from html import escape

from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.replay.event_words import EventRecord, gravity, headline, is_ringdown, listed
from rotorwatch.time_words import duration, moment
from rotorwatch.views.html import boxed, paragraphs
from rotorwatch.views.report.history import Span
from rotorwatch.views.report.timeline import clock, link

MOST_WARNINGS = 8
ONE_STORY_S = 60.0  # events that begin this close together are told in their order


def machine_words(unit: Unit) -> str:
    if not unit.reads_phasors:
        return f"A generator on an infinite bus, whose power is measured at {unit.pmu.rate:g} frames/s."
    machine = phasor_machine(unit)
    place = f"on the {unit.transformer.high_kv:g} kV side of the step-up" if unit.transformer else "at the terminals"
    return (
        f"{machine.rated_mva:g} MVA, {machine.rated_kv:g} kV, {machine.frequency_hz:g} Hz, "
        f"{str(machine.__struct_config__.tag).upper()} model. PMU {place}, {unit.pmu.rate:g} frames/s."
    )


def period_words(period: Span) -> str:
    start, end = period
    return f"From {moment(start)} to {clock(end, period)} ({duration(end - start)})."


def finding(title: str, *details: str, grave: bool = False) -> str:
    """`details` are HTML."""
    lines = "".join(f"<p>{line}</p>" for line in details)
    return boxed(paragraphs([title], "answer") + lines, "finding grave" if grave else "finding")


def _when(event: EventRecord) -> float:
    """A separation starts with the first swing, which may be long before any unit is out of step."""
    return float(event["raised" if event["kind"] == "separation" else "start"])


def _told(alike: list[EventRecord], period: Span) -> str:
    """Events of one kind, the gravest first."""
    event, *others = alike
    when = f"From {link(event, period)}, recognised {duration(event['raised'] - event['start'])} later."
    if event["kind"] == "separation":
        when = f"By {clock(event['raised'], period)}, in a swing that began at {link(event, period)}."
    more = ""
    if others:
        names = sorted({each["unit"] for each in others})
        where = "" if names == [event["unit"]] else f", at {listed(names)}"
        more = f" There {'is one' if len(others) == 1 else f'are {len(others):,}'} more of this kind{where}."
    grave = event["kind"] != "disturbance" and not is_ringdown(event)
    return finding(headline(event), when, escape(event["text"] + more), grave=grave)


def happened(events: Sequence[EventRecord], period: Span) -> str:
    """The gravest event of each kind, the worst first, unless they are one story. A ringdown is always told last."""
    kinds: dict[float, list[EventRecord]] = {}
    for event in sorted(events, key=gravity):
        kinds.setdefault(gravity(event)[0], []).append(event)
    told = list(kinds.values())
    starts = [alike[0]["start"] for alike in told if not is_ringdown(alike[0])]
    if starts and max(starts) - min(starts) <= ONE_STORY_S:
        told.sort(key=lambda alike: (is_ringdown(alike[0]), _when(alike[0])))
    return "".join(_told(alike, period) for alike in told)


def opening(
    scope: Sequence[str], findings: str, trust: Iterable[str], warnings: Sequence[str], heading: str = "What happened"
) -> str:
    """`findings` is HTML, and the rest is text."""
    first, rest = (
        [f"Warning: {text}" for text in part] for part in (warnings[:MOST_WARNINGS], warnings[MOST_WARNINGS:])
    )
    points = "".join(f"<li>{escape(text.removesuffix('.'))}.</li>" for text in trust)
    doubts = paragraphs(first, "warning")
    if rest:
        doubts += f"<details><summary>{len(rest)} more warnings</summary>{paragraphs(rest, 'warning')}</details>"
    return paragraphs(scope, "scope") + boxed(
        f"<div><h2>{heading}</h2>{findings}</div><div><h2>How far to trust it</h2>{doubts}<ul>{points}</ul></div>",
        "opening",
    )
