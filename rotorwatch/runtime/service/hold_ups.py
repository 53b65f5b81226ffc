"""Notices when the service itself did not run, and lays what that cost at its own door and not the link's."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.findings.health_review import WINDOW_FRAMES

SHORT_S = 0.2  # a longer gap between beats can make frames late
LONG_S = 1.0  # and one as long as this can overflow a queue, or end a connection
SETTLE_S, GIVE_UP_S = 2.0, 30.0  # for the backlog to be read, and for the stream to come back

_LINK_WARNINGS = {"link", "bursts", "delay", "clock"}


class _Mark(NamedTuple):
    """A unit's counts at one review."""

    at: float
    newest: float  # the stamp of its newest frame
    packets: int
    late: int


@dataclass
class _Account:
    rate: float
    mark: _Mark | None = None  # the last from before a hold-up, if frames were coming
    calm_frames: int = 0  # that were due while the service ran
    calm_lost: int = 0  # of those, which is the link's own loss
    missing: int = 0
    warn_until: float = -math.inf

    def due_and_lost(self, before: _Mark, after: _Mark) -> tuple[int, int]:
        due = round((after.newest - before.newest) * self.rate)
        return due, due - (after.packets - before.packets)

    def beyond_the_link(self, due: int, lost: int) -> int:
        """The lost frames that the link's usual loss does not explain."""
        share = self.calm_lost / max(self.calm_frames, 1)
        scatter = math.sqrt(due * abs(share * (1 - share)) * (1 + due / max(self.calm_frames, 1)))
        excess = round(lost - share * due)
        return excess if excess > 3 * scatter else 0


class HoldUps:
    """`beat` must be called several times in SHORT_S, and before each review."""

    def __init__(self, rates: list[float]) -> None:
        self._accounts = [_Account(rate) for rate in rates]
        self._beat_at = math.inf
        self._ended = self._long_ended = -math.inf
        self._longest_s, self._settle_s = 0.0, SETTLE_S
        self._warning, self._any_warned_until = "", -math.inf

    def beat(self) -> None:
        now = time.monotonic()
        if (gap := now - self._beat_at) > SHORT_S:
            self._longest_s = gap if now - self._ended > GIVE_UP_S else max(gap, self._longest_s)
            self._ended, self._long_ended = now, now if gap >= LONG_S else self._long_ended
        self._beat_at = now

    def finish(self) -> None:
        """The next reviews are the last, so they wait for no backlog."""
        self.beat()
        self._settle_s = 0.0

    def amend(self, index: int, before: Health, health: Health, newest: float) -> None:
        """Add the count `missing` and the warning `held_up`, which takes the place of new ones about the link."""
        account, now = self._accounts[index], time.monotonic()
        mark = _Mark(now, newest, sum(health.packets.values()), health.packets["late"])
        if not account.mark or self._settle(account, account.mark, mark, health):
            account.mark = mark if health.condition not in ("waiting", "stale") else None
        if account.missing:
            health.packets["missing"] = account.missing
        if now < account.warn_until:
            health.warnings["held_up"] = self._warning
            for code in _LINK_WARNINGS - before.warnings.keys():
                health.warnings.pop(code, None)

    def amend_fleet(self, health: Health) -> None:
        if time.monotonic() < self._any_warned_until:
            health.warnings["held_up"] = self._warning

    def _settle(self, account: _Account, old: _Mark, new: _Mark, health: Health) -> bool:
        """Gives whether all that happened since the old mark is accounted for."""
        due, lost = account.due_and_lost(old, new)
        in_real_time = 0 < new.newest - old.newest < new.at - old.at + 1  # a simulator's stamps need not be
        if self._ended < old.at:
            if in_real_time:
                account.calm_frames, account.calm_lost = account.calm_frames + due, account.calm_lost + lost
            return True
        was_long, missing = self._long_ended > old.at, 0
        is_back = new.at - self._ended >= self._settle_s and new.newest - old.newest > self._ended - old.at
        if is_back and was_long and in_real_time:
            missing = account.beyond_the_link(due, lost)
            account.missing += missing
        if missing or (health.clock == "wall" and (was_long or new.late > old.late)):
            # It stands for as long as the link's figures still cover the hold-up.
            account.warn_until = new.at + WINDOW_FRAMES / account.rate + 1
            self._warning = (
                f"the service itself was held up, for up to {self._longest_s:.1f} s, so frames were late or went "
                "missing through no fault of the link; look for a paused, swapping or overloaded host, or a slow disk"
            )
            self._any_warned_until = max(self._any_warned_until, account.warn_until)
        return is_back or new.at - self._ended > GIVE_UP_S
