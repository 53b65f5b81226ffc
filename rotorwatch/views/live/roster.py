"""What has been heard of each unit, and when. Times that end in `_at` are monotonic, and -inf for never."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np

from rotorwatch.devices.machines.unit import is_valid_name
from rotorwatch.views.live import messages
from rotorwatch.views.live.history import History
from rotorwatch.views.live.messages import LONGEST_TEXT, MOST_EVENTS, Event, Health, Point, Status, UnusableError

MOST_UNITS = 10_000
OVERTAKING_S = 2.0  # events and health come by different connections
NEVER = -math.inf


@dataclass
class HeardEvent:
    """The units of a separation share one. It may be `over` with no `end`, if the end was not heard."""

    owner: str
    kind: str
    start: float
    text: str = ""
    end: float | None = None
    over: bool = False
    heard_at: float = NEVER


@dataclass
class Unit:
    """A retained message may be of any age, so it sets no time."""

    name: str
    slot: int
    known_at: float
    health: Health | None = None
    health_at: float = NEVER
    point: Point | None = None  # the last that was given
    point_at: float = NEVER  # when it was measured if `point_is_dated`, and otherwise when it was first heard
    point_is_dated: bool = False
    status: Status | None = None
    status_at: float = NEVER
    events: dict[str, HeardEvent] = field(default_factory=dict)


class Roster:
    """`names` are the units to show; none means all. A fleet's own records are kept as if it were a unit."""

    def __init__(self, names: Sequence[str], now: float) -> None:
        self.names = set(names)
        self.units: dict[str, Unit] = {}
        self.history = History(MOST_UNITS + len(self.names))
        self.unused: Counter[str] = Counter()
        self._free_slots = list(reversed(range(MOST_UNITS + len(self.names))))
        self._table_senders: set[str] = set()
        for name in self.names:
            self._unit(name, now)

    def hear(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        parts = topic.split("/")
        if len(parts) != 3 or parts[0] != "rotorwatch":
            return
        name, leaf = unquote(parts[1]), parts[2]
        try:
            if leaf in ("status", "health") and not payload:
                self._clear(name, leaf)
            elif leaf == "status":
                status, unit = messages.decode(payload, Status), self._unit(name, now)
                unit.status, unit.status_at = status, NEVER if retained else now
            elif leaf == "health":
                self._hear_health(messages.decode(payload, Health), self._unit(name, now), NEVER if retained else now)
            elif retained and leaf in ("estimate", "estimates", "event"):
                raise UnusableError("retained, so of unknown age")
            elif leaf == "estimate":
                row = messages.decode_estimate(payload)
                self.history.add(self._unit(name, now).slot, now, row)
            elif leaf == "estimates":
                self._hear_table(name, payload, now)
            elif leaf == "event":
                self._hear_event(messages.decode(payload, Event), self._unit(name, now), now)
        except UnusableError as reason:
            self.unused[str(reason)] += 1

    def fleets(self) -> set[str]:
        """The names under which fleets and their workers report."""
        named = {unit.health.fleet for unit in self.units.values() if unit.health and unit.health.fleet}
        return named | {
            unit.name
            for unit in self.units.values()
            if unit.status  # which a fleet's units lack
            and {unit.name, re.sub(r"\.\d+$", "", unit.name)} & self._table_senders
            and self.history.latest(unit.slot).heard_at == NEVER
        }

    def _unit(self, name: str, now: float) -> Unit:
        if name not in self.units:
            if not is_valid_name(name):
                raise UnusableError("no valid name")
            if not self._free_slots:
                raise UnusableError(f"beyond {MOST_UNITS:,} units")
            self.units[name] = Unit(name, self._free_slots.pop(), now)
        return self.units[name]

    def _clear(self, name: str, leaf: str) -> None:
        """Deleting a retired unit's retained records takes it off the page."""
        if unit := self.units.get(name):
            setattr(unit, leaf, None)
            if not (unit.status or unit.health or name in self.names):
                self.history.forget(unit.slot)
                self._free_slots.append(self.units.pop(name).slot)

    def _hear_table(self, fleet: str, payload: bytes, now: float) -> None:
        names, rows = messages.decode_table(payload)
        if len(self._table_senders) < MOST_UNITS and is_valid_name(fleet):
            self._table_senders.add(fleet)
        slots, refusals = dict.fromkeys(names, -1), set()
        for name in self.names.intersection(slots) if self.names else slots:
            try:
                slots[name] = self._unit(name, now).slot
            except UnusableError as reason:
                refusals.add(str(reason))
        self.unused.update(refusals)
        owners = np.fromiter(map(slots.__getitem__, names), np.intp, len(names))
        self.history.add_table(owners[owners >= 0], now, rows[owners >= 0])

    def _hear_health(self, health: Health, unit: Unit, at: float) -> None:
        if health.point and health.clock == "wall" and health.time is not None and at > NEVER:
            unit.point, unit.point_is_dated = health.point, True
            unit.point_at = at - max(0.0, health.time - health.point.time)
        elif health.point and health.point != unit.point:
            unit.point, unit.point_at, unit.point_is_dated = health.point, at, False
        standing, health.events = health.events, None
        unit.health, unit.health_at = health, at
        if standing is None or health.condition == "stopped":
            return
        for event in standing[:MOST_EVENTS]:
            known = unit.events.get(event.id)
            if not known or known.end is None or at - known.heard_at > OVERTAKING_S:
                self._hear_event(event, unit, at)
        listed = {event.id for event in standing}
        for key, known in unit.events.items():
            if known.owner == unit.name and key not in listed and at - known.heard_at > OVERTAKING_S:
                known.over = True

    def _hear_event(self, event: Event, owner: Unit, at: float) -> None:
        heard = owner.events.get(event.id) or HeardEvent(owner.name, event.kind, event.start)
        heard.text, heard.end, heard.over = event.text[:LONGEST_TEXT], event.end, event.end is not None
        heard.heard_at = max(heard.heard_at, at)
        for name in {owner.name}.union(*event.groups) & self.units.keys():
            events = self.units[name].events
            events[event.id] = heard
            if len(events) > MOST_EVENTS:
                del events[min(events, key=lambda key: (not events[key].over, events[key].heard_at))]
