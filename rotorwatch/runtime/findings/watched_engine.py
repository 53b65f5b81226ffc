"""The engine with the findings behind it. The service, replay, the rig and the Python API all run this.

Each kind of finding has a kernel that watches every row and keeps a few numbers for each unit. When it has something to
say it sets its `call`, the scan stops, and its `respond` puts that into words. Only measured frames decide anything, so
it does not matter how the rows are cut, or how long a service goes on predicting after the last one.
"""

from collections.abc import Sequence

import numpy as np

from rotorwatch.devices.frames import MEASURED, Rows
from rotorwatch.runtime.engine.core import Engine, FilterDesign
from rotorwatch.runtime.engine.jit import Record, Records, entry
from rotorwatch.runtime.findings import misfit, oscillation, stability
from rotorwatch.runtime.findings.events import Event, Ledger, final_states
from rotorwatch.runtime.findings.settings import FindingSettings

FINDINGS = {"misfit": misfit, **stability.FINDINGS, "oscillation": oscillation}
WATCH = np.dtype(
    [
        ("enabled", "?"),
        ("has_angle", "?"),
        ("rate", "f8"),
        ("last_time", "f8"),  # of the last measured frame
        ("upset", stability.UPSET),
        *((name, finding.STATE) for name, finding in FINDINGS.items()),
    ],
    align=True,
)


@entry
def scan(watches: Records, rows: Rows, first: int, readings: Records, for_later: bool) -> int:
    """Gives the position of the first row after which a finding wants a response, or the number of rows.

    With `for_later`, `oscillation` is not run, and what it needs of a row is left in that row's place in `readings`.
    """
    for position in range(first, len(rows)):
        row = rows[position]
        watch = watches[row.unit]
        if not watch.enabled:
            continue
        unstable = stability.watch(watch, row)
        if row.status == MEASURED:
            misfit.watch(watch, watch.misfit, row)
            reading = readings[position * for_later]
            oscillation.read(watch, row, reading)
            if not for_later:
                oscillation.watch(watch.oscillation, reading)
            watch.last_time = row.time
        misfit.widen(watch.misfit, row)
        if unstable or watch.misfit.call or watch.oscillation.call:
            return position
    return len(rows)


class WatchedEngine(Engine):
    def __init__(
        self,
        designs: Sequence[FilterDesign],
        wait: float | None = None,
        settings: FindingSettings | None = None,
        live: bool = True,
    ) -> None:
        settings = settings or FindingSettings()
        self.ledger, self._watched = Ledger(), [design.unit for design in designs]
        self._indices = {unit.name: index for index, unit in enumerate(self._watched)}
        self._watches = np.zeros(len(designs), WATCH)
        self._watches["last_time"] = -1e12  # a log may begin at 0
        for watch, unit in zip(self._watches, self._watched, strict=True):
            if settings.enabled and unit.reads_phasors:
                watch["enabled"], watch["has_angle"], watch["rate"] = True, True, unit.pmu.rate
                for name, finding in FINDINGS.items():
                    finding.configure(watch[name], unit, settings)
        self._watching = bool(self._watches["enabled"].any())
        self._calls = [self._watches[name]["call"] for name in FINDINGS]
        self._reading = np.zeros(1, oscillation.READING)
        super().__init__(designs, wait, live)

    def _compile(self) -> None:
        super()._compile()
        if self._watching or not self._watched:
            scan(self._watches, self._rows[:0], 0, self._reading, False)

    def do_without_angle(self) -> None:
        """For frames whose voltage has no angle, in which a switching cannot be read."""
        self._watches["has_angle"] = False

    def index_of(self, name: str) -> int:
        return self._indices[name]

    def take_events(self) -> list[Event]:
        """The events that were raised or ended since the last call."""
        return self.ledger.take()

    def standing(self, index: int = 0) -> list[Event]:
        """The unit's events that have not ended, as they are now."""
        stability.refresh(self._watches[index], self._watched[index], self.ledger)
        return final_states(self.ledger.standing(self._watched[index].name).values())

    def upset(self, index: int = 0) -> stability.Upset:
        return stability.Upset(*self._watches["upset"][index].item()[:4])

    def _take(self) -> Rows:
        rows = super()._take()
        return self._watch(rows) if self._watching else rows

    def _watch(self, rows: Rows) -> Rows:
        at = 0
        while at < len(rows) and (at := scan(self._watches, rows, at, self._reading, False)) < len(rows):
            self._respond(rows[at])
            at += 1
        return rows

    def _respond(self, row: Record) -> None:
        """`row` is an estimate's, or for `oscillation` alone, its reading."""
        index = int(row["unit"])
        watch, unit = self._watches[index], self._watched[index]
        for (name, finding), calls in zip(FINDINGS.items(), self._calls, strict=True):
            if calls[index]:
                finding.respond(watch[name], unit, row, self.ledger)
                calls[index] = 0
