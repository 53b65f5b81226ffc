"""Puts live payloads through a faulty link. Only measurements are harmed: C37.118's other frames pass at once."""

import asyncio
import cmath
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import msgspec

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Kind
from rotorwatch.devices.wire.json_packets import decode_frame
from rotorwatch.rig.faults import Faults, FaultyLink

MAX_HELD_BYTES = 32 << 20
MAX_STREAMS = 256


class Relay:
    """`forward` says whether it could take the payload. `nominal_hz` is for JSON, which does not state it."""

    def __init__(
        self, faults: Faults, nominal_hz: float | None, counts: Counter[str], forward: Callable[[bytes], bool]
    ) -> None:
        self._link, self._nominal_hz, self._forward = FaultyLink[bytes](faults, counts), nominal_hz, forward
        self._configurations: dict[int, c37118.Configuration] = {}
        self._loop, self._held_bytes = asyncio.get_running_loop(), 0
        self._timer: asyncio.TimerHandle | None = None

    def take(self, payload: bytes) -> None:
        """A datagram or message, which may hold several C37.118 frames."""
        pieces = list(c37118.split(payload))
        for piece in pieces if _envelope(pieces[0]) else [payload]:
            self._take_one(piece)
        self._deliver()

    async def drain(self) -> None:
        while self._link:  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._link.counts["still_in_flight"] += len(self._link)

    def _take_one(self, payload: bytes) -> None:
        link, now, envelope = self._link, self._loop.time(), _envelope(payload)
        if envelope and envelope.kind != Kind.DATA:
            if envelope.kind in (Kind.CFG2, Kind.CFG3):
                self._configurations.pop(envelope.idcode, None)
                if len(self._configurations) < MAX_STREAMS:
                    with suppress(ValueError):
                        self._configurations[envelope.idcode] = c37118.decode_configuration(envelope)
            link.counts["passed_unharmed" if self._forward(payload) else "undeliverable"] += 1
            return
        if link.faults.wrong_clock:
            try:
                elapsed = link.elapsed(now)
                payload = self._restamp_c37118(envelope, elapsed) if envelope else self._restamp_json(payload, elapsed)
            except (ValueError, KeyError, ArithmeticError):
                # Passing it with a good stamp would let a test seem to survive a fault that it never met.
                link.counts["dropped_as_not_restampable"] += 1
                return
        if self._held_bytes > MAX_HELD_BYTES:
            link.counts.update(("sent", "lost_to_a_full_queue"))
            return
        before = len(link)
        link.send(payload, now)
        self._held_bytes += (len(link) - before) * len(payload)

    def _deliver(self) -> None:
        for _, payload in self._link.arrived(self._loop.time()):
            self._held_bytes -= len(payload)
            if not self._forward(payload):
                self._link.counts.update(delivered=-1, undeliverable=1)
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(self._link.next_arrival(), self._deliver) if self._link else None

    def _restamp_c37118(self, envelope: c37118.Envelope, elapsed: float) -> bytes:
        configuration, blocks, error = self._configurations[envelope.idcode], [], 0.0
        data = c37118.decode_data(envelope, configuration)
        for station, block in zip(configuration.stations, data.blocks, strict=True):
            error, turn, factor = self._link.faults.clock_error(elapsed, station.nominal_hz)
            phasors = tuple(phasor * cmath.rect(1, math.radians(turn)) for phasor in block.phasors)
            blocks.append(block._replace(phasors=phasors, frequency=block.frequency * factor))
        return c37118.encode_data(configuration, data._replace(time=data.time + error, blocks=tuple(blocks)))

    def _restamp_json(self, payload: bytes, elapsed: float) -> bytes:
        if self._nominal_hz is None and self._link.faults.clock_turns_angles:
            raise ValueError("the angles cannot be turned without the nominal frequency")
        frame = self._link.faults.restamped(decode_frame(payload), elapsed, self._nominal_hz or 0)
        given = msgspec.json.decode(payload)
        return msgspec.json.encode(given | {key: getattr(frame, key) for key in Frame._fields if key in given})


def _envelope(payload: bytes) -> c37118.Envelope | None:
    try:
        return c37118.decode_envelope(payload)
    except ValueError:
        return None
