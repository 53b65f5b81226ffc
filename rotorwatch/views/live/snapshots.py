"""What browsers ask for, as JSON. Each answer is made at most twice a second, however many ask."""

import math
import re
import time
from functools import lru_cache
from typing import Any

import msgspec
import orjson

from rotorwatch.views.live.feed import Feed
from rotorwatch.views.live.history import Latest
from rotorwatch.views.live.messages import STATES
from rotorwatch.views.live.roster import MOST_UNITS, Unit
from rotorwatch.views.live.verdict import LEVELS, Verdict, health_holds_s, judge, judge_fleet, point_age, title

KEPT_S, MOST_KEPT = 0.5, 100
_LINK_KEYS = ("clock", "service", "fleet", "arrival_probability", "delay_s", "clock_offset_s", "restarts", "unsent")


@lru_cache(MOST_UNITS)
def _natural(name: str) -> list[str | int]:
    """So that g2 comes before g10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))]


class Snapshots:
    """An unknown number is null, which is how orjson writes NaN and infinity."""

    def __init__(self, feed: Feed) -> None:
        self._feed, self._roster = feed, feed.roster
        self._kept: dict[str | None, bytes] = {}
        self._kept_at = -math.inf

    def get(self, name: str | None) -> bytes:
        """The view of one unit, or with None of all."""
        now = time.monotonic()
        if now - self._kept_at > KEPT_S or len(self._kept) > MOST_KEPT:
            self._kept, self._kept_at = {}, now
        if name not in self._kept:
            problem = self._feed.problem(now)
            view = self._fleet(not problem, now) if name is None else {"unit": self._unit(name, not problem, now)}
            view |= {"broker": str(self._feed.broker), "problem": problem, "time": time.time()}
            self._kept[name] = orjson.dumps(view, option=orjson.OPT_SERIALIZE_NUMPY)
        return self._kept[name]

    def _judge(self, unit: Unit, latest: Latest, is_fleet: bool, connected: bool, now: float) -> Verdict:
        if is_fleet:
            return judge_fleet(unit, connected, now)
        service = self._roster.units.get((unit.health and unit.health.fleet) or unit.name, unit)
        return judge(unit, service, latest, connected, now)

    def _shown(self, fleets: set[str]) -> set[str]:
        names, units = self._roster.names, self._roster.units
        own_fleets = {health.fleet for name in names if (health := units[name].health)}
        return (names | (fleets & own_fleets)) & units.keys() if names else set(units)

    def _fleet(self, connected: bool, now: float) -> dict[str, Any]:
        fleets, rows = self._roster.fleets(), []
        for name in self._shown(fleets):
            unit = self._roster.units[name]
            latest = self._roster.history.latest(unit.slot)
            verdict = self._judge(unit, latest, name in fleets, connected, now)
            if name in fleets and not verdict.reasons:
                continue
            row = _summary(unit, latest, verdict, name in fleets, now)
            row["why"] = [reason.title for reason in verdict.reasons]
            row["text"] = verdict.reasons[0].text if verdict.reasons else ""
            row["angle"] = {"value": latest.states[0], "band": latest.bands[0]} if verdict.live else None
            row["arrived"] = unit.health.arrival_probability if unit.health and verdict.health_is_current else None
            if row["point"] and not row["point"]["live"]:
                row["point"] = None
            grave = sum(reason.level == "alarm" for reason in verdict.reasons)
            rows.append(((LEVELS.index(verdict.level), name not in fleets, -grave, _natural(name), name), row))
        rows.sort(key=lambda pair: pair[0])
        return {"units": [row for _, row in rows], "unused": self._roster.unused}

    def _unit(self, name: str, connected: bool, now: float) -> dict[str, Any] | None:
        fleets = self._roster.fleets()
        if name not in self._shown(fleets):
            return None
        unit, history = self._roster.units[name], self._roster.history
        latest, health = history.latest(unit.slot), unit.health
        verdict = self._judge(unit, latest, name in fleets, connected, now)
        events = sorted(unit.events.values(), key=lambda event: (event.over, -event.start))
        return _summary(unit, latest, verdict, name in fleets, now) | {
            "reasons": [reason._asdict() for reason in verdict.reasons or [verdict.state]],
            "states": dict(zip(STATES, latest.states, strict=True)) if verdict.live else None,
            "bands": dict(zip(STATES, latest.bands, strict=False)),
            "in_region": latest.in_region,
            "silence": now - latest.heard_at,
            "series": history.series(unit.slot),
            "events": [
                {"title": title(each.kind)} | {key: getattr(each, key) for key in ("start", "end", "over", "text")}
                for each in events
            ],
            "link": health
            and {key: getattr(health, key) for key in (*_LINK_KEYS, "packets", "rejections")}
            | {"age": now - unit.health_at, "live": verdict.health_is_current},
        }


def _summary(unit: Unit, latest: Latest, verdict: Verdict, is_fleet: bool, now: float) -> dict[str, Any]:
    point = None
    if unit.point:
        age = point_age(unit, latest, now)
        live = verdict.live and age is not None and age < health_holds_s(unit)
        point = msgspec.structs.asdict(unit.point) | {"age": age, "live": live}
    return {
        "name": unit.name,
        "is_fleet": is_fleet,
        "level": verdict.level,
        "state": verdict.state.title,
        "age": round(now - latest.measured_at, 1),
        "point": point,
    }
