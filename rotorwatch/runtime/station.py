"""From payloads to estimates, for a whole site, with no sockets and no clock."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, Frame, Rows
from rotorwatch.errors import InputError
from rotorwatch.files import safe_file_name
from rotorwatch.runtime.engine import Engine
from rotorwatch.runtime.health import Health
from rotorwatch.runtime.monitor import SAMPLE_FRAMES, Monitor
from rotorwatch.runtime.recorder import Recorder, Recording
from rotorwatch.runtime.site import Site

MAX_PAYLOADS_PER_S = 5000  # on one connection, on the wall clock
_NO_ROWS = np.zeros(0, ESTIMATE_ROW)


class Station:
    def __init__(self, site: Site) -> None:
        self.site, self.wall_clock = site, site.service.clock == "wall"
        self.names = [design.unit.name for design in site.designs]
        self.engine = Engine(site.designs, site.service.wait)
        self.monitors = [
            Monitor(design.unit, self.engine, index, site.service.clock) for index, design in enumerate(site.designs)
        ]
        self._recorders: dict[int, Recorder] = {}
        self._recording_failures: dict[int, str] = {}
        self._second, self._payloads = 0, [0] * len(site.connections)

    def start_recording(self, now: float) -> None:
        """One folder for this run, and in it one for each unit."""
        settings = self.site.service
        if not settings.record:
            return
        folder = Path(settings.record) / f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%S.%fZ}"
        limit = settings.record_limit_mb and settings.record_limit_mb * 2**20
        for index, name in enumerate(self.names):
            recording = Recording(unit=name, clock=settings.clock, wait=settings.wait)
            try:
                self._recorders[index] = Recorder(folder / safe_file_name(name), recording, limit)
            except (OSError, InputError) as error:
                self._stop_recording(index, error)

    def receive(self, source: int, payload: bytes, now: float) -> Rows:
        """Take a payload from site.connections[source]."""
        connection = self.site.connections[source]
        if int(now) != self._second:
            self._second, self._payloads = int(now), [0] * len(self._payloads)
        self._payloads[source] += 1
        if self.wall_clock and self._payloads[source] > MAX_PAYLOADS_PER_S:
            for index in connection.units:
                self._drop(index, "flood", f"more than {MAX_PAYLOADS_PER_S} a second")
            return _NO_ROWS
        frames, owners = [], []
        for position, frame, problem, detail in connection.decoder.decode(payload):
            index = connection.units[position]
            if frame is None:
                self._drop(index, problem or "malformed", detail)
            else:
                self._note(index, frame, problem, now)
                frames.append(frame)
                owners.append(index)
        if not frames:
            return _NO_ROWS
        clock = np.full(len(frames), now) if self.wall_clock else None
        return self.engine.feed(np.array(frames), clock, np.array(owners), self.wall_clock)

    def finish(self, now: float) -> Rows:
        rows = np.concatenate([self.engine.advance(now) if self.wall_clock else _NO_ROWS, self.engine.finish()])
        for index, recorder in list(self._recorders.items()):
            try:
                recorder.close(now)
            except (OSError, InputError) as error:
                self._stop_recording(index, error)
        return rows

    def review(self, index: int) -> Health:
        health = self.monitors[index].review()
        if index in self._recording_failures:
            health.warnings["recording"] = self._recording_failures[index]
        return health

    def _drop(self, index: int, reason: str, detail: str) -> None:
        self.monitors[index].drops[reason] += 1
        self.monitors[index].last_drop = f"{reason.replace('_', ' ')} ({detail})"

    def _note(self, index: int, frame: Frame, problem: str | None, now: float) -> None:
        monitor = self.monitors[index]
        if problem:
            monitor.flags[problem] += 1
        elif monitor.sample is not None and len(monitor.sample) < SAMPLE_FRAMES:
            monitor.sample.append(frame)
        if recorder := self._recorders.get(index):
            try:
                recorder.write(frame, now)
            except OSError as error:
                self._stop_recording(index, error)

    def _stop_recording(self, index: int, error: Exception) -> None:
        if recorder := self._recorders.pop(index, None):
            recorder.close()
        self._recording_failures[index] = f"recording has stopped ({error}); free the disk and restart the service"
