"""Watches one unit's counters, and says when the link, the clock or the machine has left what was designed for."""

import math
from collections import Counter, deque

from rotorwatch.devices.frames import TIME
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.findings.health import Condition, Health
from rotorwatch.runtime.findings.plausibility import contradictions
from rotorwatch.runtime.findings.stability import Upset
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from rotorwatch.time_words import moment

WINDOW_FRAMES = 600
LEAST_FRAMES = 30
LEAST_GAPS = 10
QUIET_REVIEWS = 3
RESTART_REVIEWS = 10

_CONDITIONS = {
    "standstill": "there is no voltage: the machine is at standstill or not excited",
    "off_line": "there is no current: the machine is off line",
    "unexcited": "the field has collapsed and the rotor is slipping too fast to be followed, so there are no estimates",
    "rejecting": "most frames are being rejected",
    "stale": "no usable frames are arriving",
}


def _sigmas(standing: dict[str, str], code: str) -> float:
    """So that a link at its limit neither raises a warning nor makes one flicker."""
    return 1 if code in standing else 3.5


class _Growth:
    """How much each count has grown. A Counter's subtraction would work out all of them, for every unit of a fleet."""

    def __init__(self, now: dict[str, int], before: dict[str, int]) -> None:
        self._now, self._before = now, before

    def __getitem__(self, key: str) -> int:
        return max(0, self._now.get(key, 0) - self._before.get(key, 0))


class HealthReviewer:
    """The service calls `review` about once a second; a replay calls it once, at the end, for the whole log."""

    def __init__(self, unit: Unit, engine: WatchedEngine, index: int, clock: str) -> None:
        self._unit, self._engine, self._index = unit, engine, index
        self.health = Health(name=unit.name, clock=clock)
        self.drops: Counter[str] = Counter()  # payloads that never became a frame
        self.flags: Counter[str] = Counter()  # frames that their PMU marked as bad
        self.last_drop = ""
        self.has_held_frames = False  # against the unit file
        self.first_restart: float | None = None  # its time, where the caller has noted it
        self.contradictions: list[str] = []
        self._doubted: Array | None = None  # the frames behind them
        self._history: deque[dict[str, int]] = deque([{}], maxlen=120)
        self._reviews = self._last_active = 0
        self._last_restart = -RESTART_REVIEWS

    def hold_against_unit(self, frames: Array) -> None:
        self.contradictions, self.has_held_frames = contradictions(self._unit, frames), True
        self._doubted = frames.copy() if self.contradictions else None

    def _excuse(self, upset: Upset) -> None:
        """Frames of a unit that is out of step, or without its field, say nothing against its unit file."""
        if self._doubted is not None:
            during = (upset.since <= self._doubted[:, TIME]) & (self._doubted[:, TIME] <= upset.until)
            if during.any():
                self._doubted = self._doubted[~during]
                self.contradictions = contradictions(self._unit, self._doubted)

    def review(self) -> Health:
        fates, tally = self._engine.fates(self._index), self._engine.tally(self._index)
        upset, totals = self._engine.upset(self._index), fates | tally.statuses | tally.reasons
        totals.update(frames=sum(tally.statuses.values()), unloaded=tally.unloaded, neighbours=tally.neighbours)
        totals.update(packets=sum(fates.values()), dropped=self.drops.total())
        totals.update(restart=totals["restart"] - upset.restarts, out=tally.out_of_region - upset.out_of_region)
        latest, self._reviews = _Growth(totals, self._history[-1]), self._reviews + 1
        if totals != self._history[-1] and any(totals.values()):
            self._history.append(totals)
            self._last_active = self._reviews
        while len(self._history) > 1 and totals["frames"] - self._history[1]["frames"] >= WINDOW_FRAMES:
            self._history.popleft()
        window = _Growth(totals, self._history[0])
        rejections = {"unusable": fates["invalid"] - self.flags.total(), **self.flags, **tally.reasons}
        del rejections["recovery"]  # such a frame is used
        health = Health(
            name=self._unit.name,
            clock=self.health.clock,
            condition=self._condition(latest),
            packets=fates | self.drops,
            frames=tally.statuses,
            restarts=rejections.pop("restart"),
            rejections=rejections,
            events=[event.as_dict() for event in self._engine.standing(self._index)],
        )
        self._measure_link(health, window, latest)
        self._add_warnings(health, latest, upset)
        self.health = health
        return health

    def _condition(self, latest: _Growth) -> Condition:
        refused = latest["invalid"] + latest["spike"] + latest["frozen"]
        if latest["standstill"] > latest["accepted"] / 2:
            return "standstill"
        if latest["unexcited"] > latest["accepted"] / 2:
            return "unexcited"
        if latest["unloaded"] > latest["accepted"] / 2:
            return "off_line"
        if refused > (latest["accepted"] + latest["invalid"]) / 2:
            return "rejecting"
        if latest["accepted"]:
            return "tracking"
        silent = latest["stale"] or self._reviews - self._last_active >= QUIET_REVIEWS
        return "stale" if silent and self.health.condition != "waiting" else self.health.condition

    def _measure_link(self, health: Health, window: _Growth, latest: _Growth) -> None:
        link, warnings, standing = self._unit.link, health.warnings, self.health.warnings
        if window["frames"] >= LEAST_FRAMES:
            # A rejected frame corrects nothing, so to the certificate it is a lost one.
            used, wanted = window["accepted"] - window["spike"] - window["frozen"], link.arrival_probability
            health.arrival_probability = measured = min(1.0, max(0.0, used / window["frames"]))
            if (
                measured
                < wanted - _sigmas(standing, "link") * math.sqrt(wanted * (1 - wanted) / window["frames"]) - 0.01
            ):
                warnings["link"] = (
                    f"{measured:.0%} of the frames are usable, and the certificate needs {wanted:.0%}; "
                    "mend the link, or design for a lower link.arrival_probability"
                )
            gaps, lost = window["accepted"] - window["neighbours"], window["frames"] - window["accepted"]
            ending = link.after_loss_probability  # so the lengths of gaps are geometric
            if (
                gaps >= LEAST_GAPS
                and lost * ending > gaps + _sigmas(standing, "bursts") * math.sqrt(gaps * (1 - ending)) + 6
            ):
                warnings["bursts"] = (
                    f"frames are lost in runs of {lost / gaps:.1f} on average, and the certificate covers "
                    f"{1 / ending:.2g}; raise link.mean_burst_frames and design again"
                )
        ages = sorted(self._engine.recent_ages(self._index).tolist())  # np.quantile would take longer than a review
        if health.clock == "wall" and len(ages) >= LEAST_FRAMES:
            least, median, most = (ages[round(share * (len(ages) - 1))] for share in (0.1, 0.5, 0.99))
            health.delay_s, health.clock_offset_s = most, median
            if median < -0.01 or (least > link.max_delay_s + 0.002 and (latest["late"] or "clock" in standing)):
                warnings["clock"] = (
                    f"the stamps are steadily {abs(median):.3f} s {'behind' if median > 0 else 'ahead of'} this host's "
                    "clock; synchronise the clocks (NTP or PTP), or use --clock stream for a simulator or an old log"
                )
                return
        if window["early"] > max(5, window["packets"] * 0.02):
            warnings["clock"] = (
                f"{window['early']} packets came before their own stamps; check the clock of their arrival"
            )
        if window["late"] > max(5, window["packets"] * (0.005 if "delay" in standing else 0.02)):
            warnings["delay"] = (
                f"{window['late'] / max(window['packets'], window['late']):.0%} of the packets come later than "
                f"link.max_delay_s = {link.max_delay_s:g}; raise it, or --wait"
            )

    def _add_warnings(self, health: Health, latest: _Growth, upset: Upset) -> None:
        warnings, standing = health.warnings, self.health.warnings
        if health.condition in _CONDITIONS:
            warnings[health.condition] = _CONDITIONS[health.condition]
        if latest["out"] > latest["frames"] * (0.1 if "region" in standing else 0.5):
            warnings["region"] = "the operating point is outside the certified region; widen [region] if it stays there"
        if latest["restart"]:
            self._last_restart = self._reviews
        if self._reviews - self._last_restart < RESTART_REVIEWS:
            when = (
                f" {latest['restart']} time(s), first at {moment(self.first_restart)}"
                if self.first_restart is not None
                else ""
            )
            warnings["restart"] = (
                f"the filter lost track and restarted{when}; "
                "look for a step in the PMU's angle, and check the machine's constants"
            )
        warnings.update({event["kind"]: event["text"] for event in health.events if event["kind"] == "misfit"})
        if latest["dropped"]:
            warnings["packets"] = f"packets are being dropped: {self.last_drop}"
        self._excuse(upset)
        if self.contradictions and health.condition not in ("standstill", "off_line", "unexcited"):
            warnings["data"] = ". Also, ".join(self.contradictions)
