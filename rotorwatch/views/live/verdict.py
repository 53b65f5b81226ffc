"""Whether a unit's numbers are live, and why it needs attention, in words."""

import math
from typing import Literal, NamedTuple, get_args

from rotorwatch.replay.event_words import TITLES
from rotorwatch.views.live.history import Latest
from rotorwatch.views.live.roster import NEVER, HeardEvent, Unit

SILENT_S = 4.0  # a fleet's estimates may wait 3 s for their events
HEALTH_S, LONGEST_HEALTH_S = 5.0, 25.0  # for a record that does not say how long it holds, and for any
BEHIND_S = 10.0
RECENT_S = 300.0

Level = Literal["alarm", "no data", "check", "normal"]
LEVELS: tuple[Level, ...] = get_args(Level)
ALARMS = ("separation", "pole_slip", "loss_of_excitation")


class Reason(NamedTuple):
    level: Level
    title: str
    text: str


TRACKING = Reason("normal", "Tracking", "")
UNKNOWN = Reason("no data", "Unknown", "The broker is out of reach.")
DOWN = Reason("no data", "Service down", "Its service has stopped, died or lost the broker.")
SILENT = Reason(
    "no data", "Silent", "No estimates are coming; check its service and that service's link to the broker."
)
NO_FRAMES = Reason("no data", "No frames", "The service gets no usable frames; check the PMU and its link.")
NO_HEALTH = Reason("check", "No health", "Its health records are not coming, so warnings and events may be missing.")
# The conditions in which a service gives no numbers, or for `off_line` may give none.
CONDITIONS = {
    "waiting": Reason("no data", "Waiting", "The service has had no frame yet; check the PMU and its link."),
    "stale": NO_FRAMES,
    "rejecting": Reason("no data", "Rejecting", "Frames come, but most cannot be used; check the PMU."),
    "unexcited": Reason("alarm", "Unexcited", "The field has collapsed, and the rotor slips too fast to be followed."),
    "off_line": Reason("normal", "Off line", "The machine carries no current."),
    "standstill": Reason("normal", "Standstill", "The machine has no voltage."),
}
WARNINGS = {
    "link": "Frames lost",
    "bursts": "Frames lost in runs",
    "delay": "Frames late",
    "clock": "Clocks disagree",
    "region": "Outside the certified region",
    "data": "Frames contradict the unit file",
    "packets": "Packets dropped",
    "restart": "Filter restarted",
    "behind": "Findings late",
    "recording": "Recording stopped",
    "duplicate": "Two services",
    "held_up": "Service held up",
}


class Verdict(NamedTuple):
    state: Reason
    reasons: list[Reason]  # the gravest first
    live: bool  # whether the newest estimate may be shown as the present
    health_is_current: bool

    @property
    def level(self) -> Level:
        return self.reasons[0].level if self.reasons else "normal"


def title(code: str) -> str:
    return TITLES.get(code) or WARNINGS.get(code) or code.replace("_", " ").capitalize()


def health_holds_s(unit: Unit) -> float:
    return min((unit.health and unit.health.valid_s) or HEALTH_S, LONGEST_HEALTH_S)


def judge(unit: Unit, service: Unit, latest: Latest, connected: bool, now: float) -> Verdict:
    """`service` holds the status of the unit's service: it is the unit itself, or its fleet."""
    state = _state(unit, service, latest, now) if connected else UNKNOWN
    flowing = state not in (UNKNOWN, DOWN) and now - latest.heard_at < SILENT_S
    current = state not in (UNKNOWN, DOWN) and now - unit.health_at < health_holds_s(unit)
    reasons = _event_reasons(unit, now)
    if state.level != "normal":
        reasons.append(state)
    if current or flowing:
        # The advice for a poor link is wrong for a dead one.
        reasons += _warnings(unit, *(("link", "bursts") if state == NO_FRAMES else ()))
    if flowing and now - max(unit.health_at, unit.known_at) > LONGEST_HEALTH_S:
        reasons.append(NO_HEALTH)
    reasons.sort(key=lambda reason: LEVELS.index(reason.level))
    return Verdict(state, reasons, flowing and state.level == "normal" and _has_numbers(latest, now), current)


def judge_fleet(fleet: Unit, connected: bool, now: float) -> Verdict:
    if not connected:
        return Verdict(UNKNOWN, [], False, False)
    if _stopped_at(fleet, fleet) is not None:
        return Verdict(DOWN, [DOWN], False, False)
    if now - max(fleet.health_at, fleet.known_at) > health_holds_s(fleet):
        return Verdict(SILENT, [SILENT], False, False)
    return Verdict(Reason("normal", "Running", ""), _warnings(fleet), False, fleet.health_at > NEVER)


def point_age(unit: Unit, latest: Latest, now: float) -> float | None:
    """How long ago the operating point was measured, if that can be told."""
    if unit.point_is_dated:
        return now - unit.point_at
    if not unit.point or latest.measured_at == NEVER:
        return None
    if unit.point_at > NEVER:
        return now - min(unit.point_at, latest.measured_at)
    older = latest.time - unit.point.time  # a retained point is dated by the estimates, if it is of their run
    return now - latest.heard_at + max(0.0, older) if older > -SILENT_S else None


def _has_numbers(latest: Latest, now: float) -> bool:
    return now - latest.measured_at < SILENT_S and not all(map(math.isnan, latest.states))


def _stopped_at(unit: Unit, service: Unit) -> float | None:
    times = [each.health_at for each in (unit, service) if each.health and each.health.condition == "stopped"]
    if service.status and service.status.state == "offline":
        times.append(service.status_at)
    return max(times, default=None)


def _state(unit: Unit, service: Unit, latest: Latest, now: float) -> Reason:
    health, flowing, stopped_at = unit.health, now - latest.heard_at < SILENT_S, _stopped_at(unit, service)
    # Estimates that follow a last will show that it was an earlier process's.
    if stopped_at is not None and (not flowing or stopped_at >= latest.heard_at):
        return DOWN
    condition = health.condition if health and now - unit.health_at < health_holds_s(unit) else ""
    if not flowing:
        return CONDITIONS[condition] if condition in ("waiting", "stale") else SILENT
    if condition and health and health.clock == "wall" and health.time is not None:
        behind = health.time + latest.heard_at - unit.health_at - latest.time
        if behind > BEHIND_S:
            return Reason("no data", "Behind", f"The estimates that are coming are {behind:.0f} s old.")
    if _has_numbers(latest, now):
        return CONDITIONS[condition] if condition == "off_line" else TRACKING
    return CONDITIONS.get(condition, NO_FRAMES)


def _warnings(unit: Unit, *left_out: str) -> list[Reason]:
    told = {*CONDITIONS, "stopped", *left_out, *(event.kind for event in unit.events.values() if not event.over)}
    warnings = unit.health.warnings if unit.health else {}
    return [
        Reason("check", title(code), f"{text[:1].upper()}{text[1:].removesuffix('.')}.")
        for code, text in warnings.items()
        if code not in told
    ]


def _event_reasons(unit: Unit, now: float) -> list[Reason]:
    """One for each kind: the event that stands, or else the last to have ended lately."""
    kinds, chosen = list(TITLES), dict[str, HeardEvent]()

    def gravity(event: HeardEvent) -> tuple[bool, int, float]:
        # What befell the unit itself says more than a separation, which it shares with the whole grid.
        place = kinds.index(event.kind) if event.kind in kinds else len(kinds)
        return event.over, len(kinds) if event.kind == "separation" else place, -event.heard_at

    for event in sorted(unit.events.values(), key=gravity):
        if not event.over or now - event.heard_at < RECENT_S:
            chosen.setdefault(event.kind, event)
    return [
        Reason(
            "alarm" if kind in ALARMS and not event.over else "check", title(kind) + " (over)" * event.over, event.text
        )
        for kind, event in chosen.items()
    ]
