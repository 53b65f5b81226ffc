"""Seeded faults of a link. Nothing here reads a clock: a packet's send time goes in, its arrival times come out."""

import heapq
import math
from collections import Counter
from typing import Annotated, Generic, TypeVar

import msgspec
import numpy as np

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.quantities import NonNegative, Settings

T = TypeVar("T")

MAX_IN_FLIGHT = 20_000

Probability = Annotated[float, msgspec.Meta(ge=0, le=1)]
Seconds = Annotated[float, msgspec.Meta(ge=0, le=60)]


class Burst(Settings, frozen=True, kw_only=True):
    """Gilbert–Elliott: the chances, for each packet, of entering and leaving the bad state, and of loss in it."""

    enter: Probability
    leave: Annotated[float, msgspec.Meta(gt=0, le=1)]
    loss: Probability = 1.0


class Outage(Settings, frozen=True, kw_only=True):
    at_s: NonNegative
    duration_s: NonNegative


class Faults(Settings, frozen=True, kw_only=True):
    """The `[link]` table of a scenario. Times count from the first packet."""

    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    loss: Probability = 0.0
    burst: Burst | None = None
    outages: tuple[Outage, ...] = ()
    delay_s: Seconds = 0.0
    jitter_s: Seconds = 0.0
    reorder: Probability = 0.0
    reorder_s: Seconds = 0.05
    duplicate: Probability = 0.0
    clock_offset_s: Annotated[float, msgspec.Meta(ge=-86400, le=86400)] = 0.0
    clock_drift_ppm: Annotated[float, msgspec.Meta(ge=-1e4, le=1e4)] = 0.0
    clock_turns_angles: bool = True

    @property
    def wrong_clock(self) -> bool:
        return bool(self.clock_offset_s or self.clock_drift_ppm)

    def clock_error(self, elapsed: float, nominal_hz: float) -> tuple[float, float, float]:
        """What a wrong clock adds to a stamp (s) and to every angle (degrees), and its factor on the frequency."""
        drift = self.clock_drift_ppm * 1e-6
        error = self.clock_offset_s + drift * elapsed
        if not self.clock_turns_angles:
            return error, 0.0, 1.0
        # A clock that is ahead advances the reference cosine, so the same waveform seems to lag.
        return error, -360 * math.remainder(nominal_hz * error, 1), 1 / (1 + drift)

    def restamped(self, frame: Frame, elapsed: float, nominal_hz: float) -> Frame:
        if not self.wrong_clock:
            return frame
        error, turn, factor = self.clock_error(elapsed, nominal_hz)
        return frame._replace(
            time=frame.time + error,
            v_ang_deg=(frame.v_ang_deg + turn + 180) % 360 - 180,
            i_ang_deg=(frame.i_ang_deg + turn + 180) % 360 - 180,
            freq_hz=frame.freq_hz * factor,
        )


class FaultyLink(Generic[T]):
    """Holds packets until they arrive. In `counts`, sent + duplicated = delivered + the losses + those in flight."""

    def __init__(self, faults: Faults, counts: Counter[str] | None = None, capacity: int = MAX_IN_FLIGHT) -> None:
        self.faults, self._capacity = faults, capacity
        self.counts: Counter[str] = Counter() if counts is None else counts
        self._random = np.random.default_rng([faults.seed, 1])  # not the stream of a simulation with the same seed
        self._flying: list[tuple[float, int, T]] = []
        self._start: float | None = None
        self._bad, self._serial = False, 0

    def __len__(self) -> int:
        return len(self._flying)

    def elapsed(self, now: float) -> float:
        """Since the first packet."""
        if self._start is None:
            self._start = now
        return now - self._start

    def send(self, packet: T, now: float) -> None:
        faults, elapsed = self.faults, round(self.elapsed(now), 6)
        # The same draws for every packet, so that changing one fault leaves the pattern of the others.
        lose, switch, burst, hold, copy, *jitters = self._random.random(7).tolist()
        self.counts["sent"] += 1
        if faults.burst:
            self._bad = switch >= faults.burst.leave if self._bad else switch < faults.burst.enter
        if any(0 <= round(elapsed - outage.at_s, 6) < outage.duration_s for outage in faults.outages):
            self.counts["lost_in_outages"] += 1
        elif faults.burst and self._bad and burst < faults.burst.loss:
            self.counts["lost_in_bursts"] += 1
        elif not self._bad and lose < faults.loss:
            self.counts["lost"] += 1
        else:
            held, copied = hold < faults.reorder, copy < faults.duplicate
            self.counts.update(held_back=int(held), duplicated=int(copied))
            for jitter in jitters[: 1 + copied]:
                self._launch(packet, now + faults.delay_s + jitter * faults.jitter_s + held * faults.reorder_s)

    def next_arrival(self) -> float:
        return self._flying[0][0] if self._flying else math.inf

    def arrived(self, now: float) -> list[tuple[float, T]]:
        """(arrival time, packet) for all that have arrived since the last call, in that order."""
        packets = []
        while self._flying and self._flying[0][0] <= now:
            arrival, _, packet = heapq.heappop(self._flying)
            packets.append((arrival, packet))
        self.counts["delivered"] += len(packets)
        return packets

    def _launch(self, packet: T, arrival: float) -> None:
        if len(self._flying) >= self._capacity:
            self.counts["lost_to_a_full_queue"] += 1
            return
        self._serial += 1
        heapq.heappush(self._flying, (arrival, self._serial, packet))
