"""Events: what the findings tell an engineer, and the ledger of those that stand."""

import hashlib
from collections import deque
from collections.abc import Iterable
from typing import Any, Literal

import msgspec

FAULT_WORDS = "A fault took the voltage"  # how a disturbance's text begins when its cause is plain

Kind = Literal["misfit", "disturbance", "oscillation", "loss_of_excitation", "pole_slip", "separation"]
MOST_WAITING = 100_000  # reports that nobody has taken


class Event(msgspec.Struct, frozen=True, kw_only=True):
    """Times are on the frames' clock. `end` is None while the event stands.

    `raised` is the time of the newest frame that the decision used, and `details` holds the further keys of the kind.
    """

    id: str
    unit: str
    kind: Kind
    start: float
    end: float | None
    raised: float
    text: str
    details: dict[str, Any]

    def as_dict(self) -> dict[str, Any]:
        """The object as it is written and published, with the details among its keys."""
        fields = msgspec.structs.asdict(self)
        details: dict[str, Any] = fields.pop("details")
        return fields | details

    def as_json(self) -> bytes:
        return msgspec.json.encode(self.as_dict())


def final_states(reports: Iterable[Event]) -> list[Event]:
    """Each event once, as last reported, in the order of their starts."""
    return sorted({event.id: event for event in reports}.values(), key=lambda event: (event.start, event.raised))


class Ledger:
    """Reports each event when it is raised and when it ends. A unit has at most one of a kind at a time."""

    def __init__(self) -> None:
        self._standing: dict[str, dict[Kind, Event]] = {}
        self._reports: deque[Event] = deque(maxlen=MOST_WAITING)

    def standing(self, unit: str) -> dict[Kind, Event]:
        return self._standing.get(unit, {})

    def open(self, unit: str, kind: Kind, start: float, now: float, text: str, **details: Any) -> None:
        """An event of this kind that still stands ends here."""
        start, now = round(float(start), 6), round(float(now), 6)
        self.close(unit, kind, start)
        # The id follows from the event, so that a replay gives the service's.
        name = hashlib.sha256(f"{unit}\n{kind}\n{start}\n{now}".encode()).hexdigest()[:16]
        event = Event(id=name, unit=unit, kind=kind, start=start, end=None, raised=now, text=text, details=details)
        self._standing.setdefault(unit, {})[kind] = event
        self._reports.append(event)

    def amend(self, unit: str, kind: Kind, text: str, **details: Any) -> None:
        """Bring a standing event up to date, without reporting it."""
        if event := self.standing(unit).get(kind):
            self._standing[unit][kind] = msgspec.structs.replace(event, text=text, details=event.details | details)

    def close(self, unit: str, kind: Kind, end: float) -> None:
        if event := self.standing(unit).pop(kind, None):
            self._reports.append(msgspec.structs.replace(event, end=max(event.start, round(float(end), 6))))

    def take(self) -> list[Event]:
        """What was raised or ended since the last call."""
        reports = list(self._reports)
        self._reports.clear()
        return reports
