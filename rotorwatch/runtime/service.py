"""The live service: MQTT in, the engine, MQTT out."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import msgspec
import numpy as np

from rotorwatch.devices.frames import Frame, Rows
from rotorwatch.devices.json_packets import decode_frame, encode_estimates
from rotorwatch.devices.plausibility import contradictions
from rotorwatch.errors import InputError
from rotorwatch.runtime.broker import Broker, input_topic, output_topic
from rotorwatch.runtime.engine import Engine, FilterDesign
from rotorwatch.runtime.session import Session

log = logging.getLogger("rotorwatch")

FRAMES_TO_JUDGE = 60
STOP_TIMEOUT_S = 4.0


class Service:
    """Each unit has a connection of its own, because a connection has only one last will."""

    def __init__(
        self, designs: Sequence[FilterDesign], broker: Broker, wait: float | None = None, clock: str = "wall"
    ) -> None:
        self.units = [design.unit for design in designs]
        name, copies = Counter(unit.name for unit in self.units).most_common(1)[0]
        if copies > 1:
            raise InputError(f"{copies} designs are for a unit named {name!r}; give each unit its own name")
        self._engine, self._wall_clock = Engine(designs, wait), clock == "wall"
        self._malformed = [0] * len(designs)
        self._first_frames: list[list[Frame]] = [[] for _ in designs]
        self._estimate_topics = [output_topic(unit.name, "estimate") for unit in self.units]
        self._timer: asyncio.TimerHandle | None = None
        self._stop = asyncio.Event()
        self._failure: Exception | None = None
        self.sessions = []
        for index, unit in enumerate(self.units):
            handlers = {input_topic(unit.name): partial(self._guarded, self._receive, index)}
            session = Session(broker, unit.name, output_topic(unit.name, "status"), dict(handlers))
            session.retain(output_topic(unit.name, "health"), msgspec.json.encode({"clock": clock}))
            self.sessions.append(session)

    def counts(self, index: int) -> dict[str, int]:
        """The unit's packets by their fate."""
        return self._engine.fates(index) | {"malformed": self._malformed[index]}

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Serve until `stop`. If any part fails, the whole service stops and raises its error."""
        tasks = [asyncio.create_task(session.run()) for session in self.sessions]
        for task in tasks:
            task.add_done_callback(lambda _: self.stop())
        try:
            await self._stop.wait()
        finally:
            self.stop()
            if self._timer:
                self._timer.cancel()
            self._publish(self._engine.finish())
            for session in self.sessions:
                session.stop()
            finished, stuck = await asyncio.wait(tasks, timeout=STOP_TIMEOUT_S)
            for task in stuck:
                task.cancel()
        for task in finished:
            task.result()
        if self._failure:
            raise self._failure

    def _guarded(self, callback: Callable[..., None], *arguments: object) -> None:
        """The event loop would only log an error in a callback, and leave a live process doing nothing."""
        if self._stop.is_set():
            return
        try:
            callback(*arguments)
        except Exception as error:
            self._failure = error
            self.stop()

    def _receive(self, index: int, payload: bytes) -> None:
        now = np.array([time.time()]) if self._wall_clock else None
        try:
            frame = decode_frame(payload)
        except ValueError as error:
            self._malformed[index] += 1
            if self._malformed[index] == 1:
                log.warning("%s: dropping malformed packets (%s)", self.units[index].name, error)
            return
        self._publish(self._engine.feed(np.array([frame]), now, np.array([index]), self._wall_clock))
        if self._wall_clock and self._timer is None:
            self._set_timer()
        if len(self._first_frames[index]) < FRAMES_TO_JUDGE:
            self._judge(index, frame)

    def _judge(self, index: int, frame: Frame) -> None:
        frames, unit = self._first_frames[index], self.units[index]
        frames.append(frame)
        if len(frames) < FRAMES_TO_JUDGE:
            return
        for problem in contradictions(unit, np.array(frames)):
            log.warning("%s: %s", unit.name, problem)
        counts = self._engine.fates(index)
        if self._wall_clock and counts["late"] + counts["early"] > FRAMES_TO_JUDGE / 2:
            log.warning(
                "%s: stamps are %+.3f s from this host's clock; synchronise the clocks, or use --clock stream",
                unit.name,
                frame.time - time.time(),
            )

    def _set_timer(self) -> None:
        delay = self._engine.next_deadline() - time.time()
        if delay < math.inf:
            self._timer = asyncio.get_running_loop().call_later(min(max(delay, 0), 1), self._guarded, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._publish(self._engine.advance(time.time()))
        self._set_timer()

    def _publish(self, rows: Rows) -> None:
        for index, payload in encode_estimates(rows):
            self.sessions[index].send(self._estimate_topics[index], payload)
