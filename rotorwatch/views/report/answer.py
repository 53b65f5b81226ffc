"""The opening of a report: which machine and period, what happened to whom and when, and how far to trust it."""

from collections.abc import Iterable, Sequence
from html import escape

from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.replay.event_words import (
    EventRecord,
    duration,
    gravity,
    headline,
    is_ringdown,
    listed,
    moment,
)
from rotorwatch.views.html import boxed, paragraphs
from rotorwatch.views.report.history import Span
from rotorwatch.views.report.timeline import clock, link

MOST_WARNINGS = 8
_GRAVE = ("separation", "pole_slip", "loss_of_excitation", "misfit", "oscillation")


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


def _told(alike: list[EventRecord], period: Span, began: bool) -> str:
    """Events of one kind, the gravest first."""
    event, *others = alike
    when = f"{'<b>This came first.</b> ' * began}From {link(event, period)}"
    when += f", recognised {duration(event['raised'] - event['start'])} later."
    more = ""
    if others:
        elsewhere = [each["unit"] for each in others if each["unit"] != event["unit"]]
        where = f", at {listed([each['unit'] for each in others])}" if elsewhere else ""
        more = f" {len(others):,} more of this kind{where}."
    grave = event["kind"] in _GRAVE and not is_ringdown(event)
    return finding(headline(event), when, escape(event["text"] + more), grave=grave)


def happened(events: Sequence[EventRecord], period: Span) -> str:
    """The gravest event of each kind, the worst first. A ringdown follows from something else, and is told last."""
    kinds: dict[float, list[EventRecord]] = {}
    for event in sorted(events, key=gravity):
        kinds.setdefault(gravity(event)[0], []).append(event)
    causes = sorted((event for event in events if not is_ringdown(event)), key=lambda event: event["start"])
    return "".join(
        _told(alike, period, place > 0 and not is_ringdown(alike[0]) and alike[0]["start"] == causes[0]["start"])
        for place, alike in enumerate(kinds.values())
    )


def opening(
    scope: Sequence[str], findings: str, trust: Iterable[str], warnings: Sequence[str], heading: str = "What happened"
) -> str:
    """`findings` is HTML, and the rest is text."""
    first, rest = (
        [f"Warning: {text}" for text in part] for part in (warnings[:MOST_WARNINGS], warnings[MOST_WARNINGS:])
    )
    points = "".join(f"<li>{escape(text)}</li>" for text in trust)
    doubts = paragraphs(first, "warning")
    if rest:
        doubts += f"<details><summary>{len(rest)} more warnings</summary>{paragraphs(rest, 'warning')}</details>"
    return paragraphs(scope, "scope") + boxed(
        f"<div><h2>{heading}</h2>{findings}</div><div><h2>How far to trust it</h2>{doubts}<ul>{points}</ul></div>",
        "opening",
    )
