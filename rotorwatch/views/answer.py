"""The opening of a report: which units and period, what happened to whom and when, and how far to trust it."""

from collections.abc import Sequence

from rotorwatch.replay.event_words import TITLES, EventRecord, duration, moment, subject
from rotorwatch.replay.job import Outcome
from rotorwatch.views.html import paragraphs

NAMED = 6
_DOORS = ("governor", "exciter")


def listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    names = names if len(names) <= NAMED else [*names[: NAMED - 1], f"{len(names) - NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _happened(kind: str, events: list[EventRecord], origin: float) -> str:
    first = min(events, key=lambda event: event["raised"])
    when = f"from {first['start'] - origin:.2f} s, raised at {first['raised'] - origin:.2f} s"
    whom = listed([subject(event) for event in events])
    if len(events) == 1:
        return f"{TITLES[kind]}: {whom}, {when}. {first['text']}"
    sentence = f"{TITLES[kind]}: {len(events)} events, at {whom}. The first was at {subject(first)}, {when}."
    if kind != "oscillation":
        return sentence
    sources = [
        f"the {event['source']} of {event['unit']} ({event['frequency_hz']:.2f} Hz)"
        for event in events
        if event.get("source") in _DOORS
    ]
    return f"{sentence} " + (f"Driven by {listed(sources)}." if sources else "No unit here was found to drive it.")


def _trust(outcomes: Sequence[Outcome], events: Sequence[EventRecord]) -> str:
    shares = {each.unit: each.statuses["measured"] / max(1, sum(each.statuses.values())) for each in outcomes}
    worst = min(shares, key=shares.__getitem__)
    sentences = [
        "Every frame was measured."
        if shares[worst] == 1
        else f"{int(100 * shares[worst])} % of the frames of {worst} were measured"
        + (", and no fewer of the others'." if len(shares) > 1 else ".")
    ]
    if misfits := [event["unit"] for event in events if event["kind"] == "misfit"]:
        sentences.append(f"Do not trust the estimates of {listed(misfits)}: the frames contradict the unit file.")
    if outside := [each.unit for each in outcomes if each.out_of_region]:
        sentences.append(f"Some estimates of {listed(outside)} lie outside the certified region.")
    return " ".join([*sentences, "The findings have no certificate: they are advice, and no protection relay."])


def answer(outcomes: Sequence[Outcome], events: Sequence[EventRecord], period: tuple[float, float]) -> str:
    """HTML, for one unit or many. Times in it count from the start of `period`."""
    start, end = period
    scope = f"{listed([each.unit for each in outcomes])}, for {duration(end - start)} from {moment(start)}."
    by_kind = {kind: [event for event in events if event["kind"] == kind] for kind in TITLES}
    happened = [_happened(kind, some, start) for kind, some in by_kind.items() if some]
    return "".join(
        [
            paragraphs([f"{scope} Times count from then."], "aside"),
            paragraphs(happened or ["No event was found."], "answer"),
            paragraphs([_trust(outcomes, events)]),
        ]
    )
