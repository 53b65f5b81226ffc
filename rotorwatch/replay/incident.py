"""Several units' logs on one clock."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, MEASURED, Rows, joined, withheld
from rotorwatch.errors import InputError
from rotorwatch.replay.event_words import EventRecord
from rotorwatch.replay.job import Job, Outcome, Replay
from rotorwatch.runtime.findings.events import Event, Ledger, final_states
from rotorwatch.runtime.findings.separation import Separation
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.time_words import moment


class Account(NamedTuple):
    """One unit's part. `first` and `last` are the times of frames that were sound."""

    job: Job
    outcome: Outcome
    first: float
    last: float
    has_angle: bool


class Incident(NamedTuple):
    accounts: list[Account]
    events: list[dict[str, Any]]
    caveats: list[str]  # what could not be compared


class Onlooker(Protocol):
    def __call__(self, rows: Rows) -> None: ...

    def expect(self, events: Iterable[EventRecord]) -> None:
        """Each event as it is raised, and again as it ends."""


class _Stream:
    """A replay that is read only as far as the others have come."""

    def __init__(self, job: Job, index: int) -> None:
        self.replay, self._index = Replay(job), index
        self._tables, self._rows, self._order = iter(self.replay), np.zeros(0, ESTIMATE_ROW), np.zeros(0)
        self.first, self.last = math.inf, -math.inf

    def reach(self) -> float:
        """The time up to which rows are at hand; infinity once the log is used up."""
        while not len(self._rows):
            if (table := next(self._tables, None)) is None:
                return math.inf
            self._rows = joined(np.ascontiguousarray(table))
            self._rows["unit"] = self._index
            self._order = np.maximum.accumulate(table["time"])  # a clock may step back
            sound = table["time"][(table["status"] == MEASURED) | withheld(table)]
            self.first, self.last = float(sound.min(initial=self.first)), float(sound.max(initial=self.last))
        return float(self._order[-1])

    def take(self, until: float) -> tuple[Rows, Any]:
        count = np.searchsorted(self._order, until, "right")
        taken = self._rows[:count], self._order[:count]
        self._rows, self._order = self._rows[count:], self._order[count:]
        return taken


def _in_time_order(streams: list[_Stream]) -> Iterator[Rows]:
    while (until := min(stream.reach() for stream in streams)) < math.inf:
        tables, orders = zip(*(stream.take(until) for stream in streams), strict=True)
        yield joined(*tables).take(np.argsort(np.concatenate(orders), kind="stable"))


def _require_overlap(accounts: list[Account]) -> None:
    """Each log must share some time with another, and so be linked to all."""
    reached, *later = sorted(accounts, key=lambda account: account.first)
    for account in later:
        if account.first > reached.last:
            raise InputError(
                f"the logs do not overlap: {reached.job.log} ends at {moment(reached.last)}, and {account.job.log} "
                f"begins at {moment(account.first)}; check that they are of one incident, clock and time zone"
            )
        reached = max(reached, account, key=lambda each: each.last)


def _caveats(accounts: list[Account]) -> Iterator[str]:
    for account in accounts:
        if not (account.has_angle and account.job.design.unit.reads_phasors):
            yield f"{account.outcome.unit} has no measured angle, so it was not compared with the others"
    if len({account.job.design.unit.machine.frequency_hz for account in accounts}) > 1:
        yield "units of different nominal frequencies were not compared with each other"


def reconstruct(
    jobs: Sequence[Job], sink: Onlooker | None = None, progress: Callable[[float], None] | None = None
) -> Incident:
    """`sink` gets the rows of all units in the order of time, with `unit` as the position in `jobs`."""
    units, ledger = [job.design.unit for job in jobs], Ledger()
    for name, copies in Counter(unit.name for unit in units).items():
        if copies > 1:
            raise InputError(f"{copies} designs are for a unit named {name!r}; give each unit file its own name")
    streams = [_Stream(job, index) for index, job in enumerate(jobs)]
    separation = Separation(units, ledger, jobs[0].findings or FindingSettings())
    partings: list[Event] = []
    for rows in _in_time_order(streams):
        separation.watch(rows)
        partings += (news := ledger.take())
        if sink:
            sink.expect([*map(Event.as_dict, news), *(e for s in streams for e in s.replay.playback.new_events())])
            sink(rows)
        if progress:
            progress(min(stream.replay.log.fraction_read for stream in streams))
    separation.finish()
    accounts = [Account(s.replay.job, s.replay.outcome(), s.first, s.last, s.replay.log.has_angle) for s in streams]
    for account in accounts:
        if not account.outcome.statuses["measured"]:
            raise InputError(f"{account.job.log}: gave no estimate; replay it alone to see why, or leave it out")
    _require_overlap(accounts)
    events = [event for account in accounts for event in account.outcome.events]
    events += [event.as_dict() for event in final_states([*partings, *ledger.take()])]
    events.sort(key=lambda event: (event["start"], event["raised"], event["unit"]))
    return Incident(accounts, events, list(_caveats(accounts)))
