"""From payloads to estimates, for a whole site, with no sockets. No estimate or event depends on a clock of its own."""

import math
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, Frame, Rows, joined
from rotorwatch.errors import InputError
from rotorwatch.files import safe_file_name
from rotorwatch.runtime.engine.lockstep import Lockstep
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.findings.health_review import HealthReviewer
from rotorwatch.runtime.findings.paced_engine import PacedEngine
from rotorwatch.runtime.findings.separation import Separation
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from rotorwatch.runtime.service.frame_samples import FrameSamples
from rotorwatch.runtime.service.latest import Latest
from rotorwatch.runtime.service.recorder import Recorder, Recording
from rotorwatch.runtime.service.site import Site

MAX_PAYLOADS_PER_S = 5000  # on one connection, on the wall clock
BEHIND_S = 10.0
_NO_ROWS = np.zeros(0, ESTIMATE_ROW)


class SiteEstimator:
    def __init__(self, site: Site) -> None:
        self.site, self.wall_clock = site, site.service.clock == "wall"
        self.names = [design.unit.name for design in site.designs]
        lockstep, wait = site.service.clock == "lockstep", site.service.wait
        self._paced = PacedEngine(site.designs, wait, site.findings) if site.fleet and self.wall_clock else None
        self.engine = self._paced or WatchedEngine(
            site.designs, 0.0 if lockstep and wait is None else wait, site.findings
        )
        self.engine.next_deadline()  # compiles it now, not on the first packet
        self._separation = Separation([design.unit for design in site.designs], self.engine.ledger, site.findings, wait)
        self._locksteps = [
            Lockstep(self.engine, index, design.unit.pmu.rate, max(design.unit.link.max_delay_s, wait or 0))
            for index, design in enumerate(site.designs if lockstep else ())
        ]
        self.reviewers = [
            HealthReviewer(design.unit, self.engine, index, site.service.clock)
            for index, design in enumerate(site.designs)
        ]
        self._recorders: dict[int, Recorder] = {}
        self._recording_failures: dict[int, str] = {}
        self._second, self._payloads = 0, [0] * (len(site.connections) + 1)
        self._fleet_drops: Counter[str] = Counter()
        self._last_fleet_drop = ""
        self._decoders = {index: each.decoder for each in site.connections for index in each.units}
        self.samples = FrameSamples(len(self.names))
        self.latest = Latest([design.unit for design in site.designs], wait)

    def start_recording(self, now: float, units: Iterable[int] | None = None) -> None:
        """One folder for this run, and in it one for each unit."""
        settings = self.site.service
        if not settings.record or settings.clock == "lockstep":
            return
        folder = Path(settings.record) / f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%S.%fZ}"
        limit = settings.record_limit_mb and settings.record_limit_mb * 2**20
        for index in range(len(self.names)) if units is None else units:
            recording = Recording(unit=self.names[index], clock=settings.clock, wait=settings.wait)
            try:
                self._recorders[index] = Recorder(folder / safe_file_name(self.names[index]), recording, limit)
            except (OSError, InputError) as error:
                self._stop_recording(index, error)

    def receive(self, source: int, payload: bytes, now: float) -> Rows:
        """Take a payload from site.connections[source]."""
        connection = self.site.connections[source]
        if self._is_flooded(source, now):
            for index in connection.units:
                self._drop(index, "flood", f"more than {MAX_PAYLOADS_PER_S} a second")
            return _NO_ROWS
        parts = []
        for position, frame, problem, detail, new_run in connection.decoder.decode(payload):
            index = connection.units[position]
            if new_run:
                parts.append(self._begin_again(index, now))
            if frame is None:
                self._drop(index, problem or "malformed", detail)
            elif self._locksteps:
                is_tick = problem is None and all(map(math.isnan, frame[1:]))
                if not is_tick:
                    self._note(index, frame, problem, now)
                parts.append(self._locksteps[index].take(frame, is_tick))
            else:
                self._note(index, frame, problem, now)
                parts.append(self.engine.push(frame, now if self.wall_clock else math.nan, index))
        return parts[0] if len(parts) == 1 else joined(_NO_ROWS, *parts)

    def receive_table(self, payload: bytes, now: float) -> Rows:
        """Take a fleet's message. Python touches single rows only to record them."""
        assert self.site.fleet
        if self._is_flooded(-1, now):
            return self._drop_from_fleet("flood", f"more than {MAX_PAYLOADS_PER_S} a second")
        try:
            frames, owners, unknown = self.site.fleet.codec.decode(payload)
        except ValueError as error:
            return self._drop_from_fleet("malformed", str(error))
        if unknown:
            self._drop_from_fleet("unknown_unit", f"{unknown[0]!r:.60} is not among the fleet's", len(unknown))
        self.samples.add_table(frames, owners)
        if self._recorders:
            for index, values in zip(owners.tolist(), frames.tolist(), strict=True):
                self._record(index, Frame._make(values), now)
        clock = np.full(len(frames), now) if self.wall_clock else None
        return self.engine.feed(frames, clock, owners, self.wall_clock)

    @property
    def behind(self) -> bool:
        """Whether `catch_up` has work to do."""
        return self._paced is not None and self._paced.behind

    def catch_up(self) -> Rows:
        """A few milliseconds of the work that a fleet's findings have put off."""
        return self._paced.catch_up() if self._paced else _NO_ROWS

    def events_after(self, rows: Rows) -> list[Event]:
        """What was raised or ended since the last call. All rows must pass here, to be kept and compared."""
        self.latest.keep(rows)
        self._separation.watch(rows)
        events = self.engine.take_events()
        for event in events:
            self.latest.note(self.engine.index_of(event.unit), event)
        return events

    def count_dropped(self, source: int, reason: str, detail: str, count: int) -> None:
        """What a connection lost before it could be decoded."""
        for index in self.site.connections[source].units:
            self._drop(index, reason, detail, count)

    def _is_flooded(self, source: int, now: float) -> bool:
        if int(now) != self._second:
            self._second, self._payloads = int(now), [0] * len(self._payloads)
        self._payloads[source] += 1
        return self.wall_clock and self._payloads[source] > MAX_PAYLOADS_PER_S

    def _drop_from_fleet(self, reason: str, detail: str, count: int = 1) -> Rows:
        self._fleet_drops[reason] += count
        self._last_fleet_drop = f"{reason.replace('_', ' ')} ({detail})"
        return _NO_ROWS

    def _begin_again(self, index: int, now: float) -> Rows:
        if self._locksteps:
            self._locksteps[index].reset()
        if recorder := self._recorders.pop(index, None):
            recorder.close()
            self.start_recording(now, [index])
        return self.engine.end_run(index)

    def finish(self, now: float) -> Rows:
        rows = joined(self.engine.advance(now) if self.wall_clock else _NO_ROWS, self.engine.finish())
        for index, recorder in list(self._recorders.items()):
            try:
                recorder.close(now)
            except (OSError, InputError) as error:
                self._stop_recording(index, error)
        return rows

    def review(self, index: int) -> Health:
        if (sample := self.samples.review(index)) is not None:
            self.reviewers[index].hold_against_unit(sample)
        health = self.reviewers[index].review()
        if health.condition != "stale":  # on the stream clock, no row says that a stream has stopped
            health.point = self.latest.point(index)
        if decoder := self._decoders.get(index):
            health.warnings |= decoder.warnings
        if index in self._recording_failures:
            health.warnings["recording"] = self._recording_failures[index]
        return health

    def review_fleet(self, before: Health) -> Health:
        """What cannot be laid at one unit's door."""
        health = Health(name=before.name, clock=before.clock, packets=dict(self._fleet_drops))
        if any(reviewer.health.condition != "waiting" for reviewer in self.reviewers):
            health.condition = "tracking"
        if health.packets != before.packets:
            health.warnings["packets"] = f"packets are being dropped: {self._last_fleet_drop}"
        if self._paced and self._paced.oscillations_behind_s > BEHIND_S:
            health.warnings["behind"] = (
                f"oscillations are being reported over {BEHIND_S:g} s late, since many units swing at once; "
                "if this lasts, share the fleet among workers"
            )
        return health

    def _drop(self, index: int, reason: str, detail: str, count: int = 1) -> None:
        self.reviewers[index].drops[reason] += count
        self.reviewers[index].last_drop = f"{reason.replace('_', ' ')} ({detail})"

    def _note(self, index: int, frame: Frame, problem: str | None, now: float) -> None:
        if problem:
            self.reviewers[index].flags[problem] += 1
        else:
            self.samples.add(index, frame)
        self._record(index, frame, now)

    def _record(self, index: int, frame: Frame, now: float) -> None:
        if recorder := self._recorders.get(index):
            try:
                recorder.write(frame, now)
            except OSError as error:
                self._stop_recording(index, error)

    def _stop_recording(self, index: int, error: Exception) -> None:
        if recorder := self._recorders.pop(index, None):
            recorder.close()
        self._recording_failures[index] = f"recording has stopped ({error}); free the disk and restart the service"
