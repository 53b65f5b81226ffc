"""Events in plain words, for the terminal and for reports. An event is the object that the event file holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from rotorwatch.runtime.findings.events import FAULT_WORDS
from rotorwatch.time_words import duration, moment

EventRecord = Mapping[str, Any]

PRINTED_EVENTS = 50
NAMED = 6
# The gravest first.
TITLES = {
    "separation": "Separation",
    "pole_slip": "Pole slip",
    "loss_of_excitation": "Loss of excitation",
    "misfit": "Misfit",
    "oscillation": "Oscillation",
    "disturbance": "Disturbance",
}


def units_of(event: EventRecord) -> list[str]:
    return [name for group in event.get("groups", [[event["unit"]]]) for name in group]


def subject(event: EventRecord) -> str:
    """Whom it befell."""
    return " against ".join(", ".join(group) for group in event.get("groups", [[event["unit"]]]))


def course(event: EventRecord) -> str:
    ending = "not seen to end" if event["end"] is None else f"lasted {duration(event['end'] - event['start'])}"
    return f"raised after {duration(event['raised'] - event['start'])}, {ending}"


def is_ringdown(event: EventRecord) -> bool:
    return bool(event.get("modes"))


def drives(event: EventRecord) -> bool:
    return event.get("source") in ("governor", "exciter")


def gravity(event: EventRecord) -> tuple[float, ...]:
    """Sorts the gravest first: by kind, with ringdowns last, and then the source of a swing, the largest, the first."""
    rank = len(TITLES) if is_ringdown(event) else list(TITLES).index(event["kind"])
    size = event.get("slips") or event.get("size_mw") or -(event.get("least_voltage_pu") or 0)
    return rank, not drives(event), -size, event["start"], event["raised"]


def headline(event: EventRecord) -> str:
    """What befell whom, in a few words."""
    unit, kind = event["unit"], event["kind"]
    if kind == "separation":
        return f"Separation: {' lost step with '.join(listed(group) for group in event['groups'])}"
    if kind == "oscillation":
        swing = f"at {event['frequency_hz']:.2f} Hz"
        if is_ringdown(event):
            return f"Ringdown: {unit} swung {swing}, and the swing was dying away"
        if drives(event):
            return f"Oscillation: the {event['source']} of {unit} drove a swing {swing}"
        cause = "driven from elsewhere" if event["source"] == "outside" else "from an unknown source"
        return f"Oscillation: {unit} swung {swing}, {cause}"
    befell = {
        "pole_slip": "fell out of step",
        "loss_of_excitation": "lost its field",
        "misfit": "does not behave as its unit file says",
        "disturbance": "felt a fault" if event["text"].startswith(FAULT_WORDS) else "felt a fault or a switching",
    }
    return f"{TITLES[kind]}: {unit} {befell[kind]}"


def listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    names = names if len(names) <= NAMED else [*names[: NAMED - 1], f"{len(names) - NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def gravest(events: Sequence[EventRecord], most: int) -> list[EventRecord]:
    """Up to `most` of them, in the order of their starts."""
    kept = sorted(events, key=gravity)[:most]
    return sorted(kept, key=lambda event: (event["start"], event["raised"]))


def timeline_lines(events: Sequence[EventRecord]) -> list[str]:
    if not events:
        return ["No events"]
    lines = [f"{len(events)} event{'s' * (len(events) > 1)}:"]
    for event in gravest(events, PRINTED_EVENTS):
        lines.append(f"  {moment(event['start'])}  {TITLES[event['kind']]}: {subject(event)} ({course(event)})")
        lines.append(f"      {event['text']}")
    if len(events) > PRINTED_EVENTS:
        lines.append(f"  These are the {PRINTED_EVENTS} gravest; --events writes them all")
    return lines
