"""The one engine. It has no I/O and no clock: it is given frames and the time, and hands back estimates."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from rotorwatch.devices.frames import ESTIMATE_ROW, STATUSES, TIME, Frame, Rows, joined
from rotorwatch.devices.machines.unit import MAX_WAIT_S, Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.runtime.engine import linking
from rotorwatch.runtime.engine.first_run import sharing_the_work
from rotorwatch.runtime.engine.kernels import buffer, thesis
from rotorwatch.runtime.engine.kernels.buffer import MAX_TIME_S, ROUNDING_S, SILENCE_S
from rotorwatch.runtime.engine.kernels.configuration import configure, lay_out_rings
from rotorwatch.runtime.engine.kernels.layout import DUPLICATE, FATES, LATE, NO_FRAME, SLOT, TIME_JUMP, UNIT
from rotorwatch.runtime.engine.kernels.screening import REASONS

linking.Link.records = UNIT, SLOT, SLOT

_SINGLE = struct.Struct(f"q{len(Frame._fields)}dd")  # owner, frame, now
_NO_FRAMES = np.zeros((0, len(Frame._fields)))
ROWS_PER_CALL = 16384
MAX_OPENING_FRAMES = 4
LAST_FRAME_GAP_S = 2.0  # a final frame has nothing to confirm it, and is believed after a gap up to this long


class FilterDesign(Protocol):
    @property
    def unit(self) -> Unit: ...
    @property
    def gain(self) -> Array: ...


class Tally(NamedTuple):
    statuses: dict[str, int]  # of the published frames
    reasons: dict[str, int]  # why accepted packets were not used as they stood
    reruns: int  # accepted packets that came after their frame was published
    out_of_region: int
    unloaded: int  # accepted packets with no current
    neighbours: int  # pairs of accepted packets for consecutive frames


class _Held(NamedTuple):
    frame: Array  # a table of one row
    now: Array
    time: float
    trusted: bool


class Engine:
    """Filters any number of units. Results are tables of ESTIMATE_ROW, in order for each unit.

    A `live` engine has compiled all that it may need when it is made. Any other leaves the rest until it is needed.
    """

    def __init__(self, designs: Sequence[FilterDesign], wait: float | None = None, live: bool = True) -> None:
        if wait is not None and not 0 <= wait <= MAX_WAIT_S:
            raise InputError(f"wait is {wait:g}; give seconds from 0 to {MAX_WAIT_S:g}")
        self._units, theses = np.zeros(len(designs), UNIT), np.zeros(len(designs), thesis.MODEL)
        first_use: dict[int, int] = {}
        for index, design in enumerate(designs):
            model = first_use.setdefault(id(design.gain), index)
            if model < index and replace(designs[model].unit, name=design.unit.name) == design.unit:
                # One design under another name.
                self._units[index], theses[index] = self._units[model], theses[model]
            else:
                schedule = getattr(design, "schedule", None)
                configure(self._units[index], theses[index], design.unit, design.gain, schedule, wait)
        self._units["index"] = self._everyone = np.arange(len(designs), dtype=np.int64)
        self._theses = None if self._units["reads_phasors"].all() else theses
        self._ring = lay_out_rings(self._units)
        self._rows = np.zeros(ROWS_PER_CALL, ESTIMATE_ROW)
        self._row_bytes = self._rows.view(np.uint8).data  # NumPy copies records one field at a time
        self._single_bytes = bytearray(_SINGLE.size)
        words = np.frombuffer(self._single_bytes)
        self._single = words[:1].view(np.int64), words[1:-1].reshape(1, -1), words[-1:]
        self._held: dict[int, list[_Held]] = {}
        self._published: list[Rows] = []
        # Compile now, not on the first packet.
        aligned = self._units["reads_phasors"].any() or not designs
        links = [name for name, link in linking.LINKS.items() if aligned and (live or not link.seldom)]
        with sharing_the_work(links):
            self._compile()
        for name in links:
            linking.LINKS[name].bind()

    def _compile(self) -> None:
        self.advance(-math.inf)

    def feed(
        self, frames: Array, now: Array | None = None, owners: NDArray[np.int64] | None = None, trusted: bool = False
    ) -> Rows:
        """Deliver frames[i] to unit owners[i] at the time now[i]; without `now`, each at its own stamp.

        A frame that would make the clock leap is held until later ones bear it out. `trusted` says that `now` was read
        from a real clock, so that only a step backwards is doubted.
        """
        frames = np.require(frames, float, ["C", "W"])
        now = np.full(len(frames), np.nan) if now is None else np.require(now, float, ["C", "W"])
        owners = np.zeros(len(frames), np.int64) if owners is None else owners
        if frames.shape != (len(now), len(Frame._fields)) or not now.shape == owners.shape == (len(frames),):
            raise InputError(f"frames must have the {len(Frame._fields)} columns of Frame, and one time each")
        self._deliver(owners, frames, now, trusted)
        return self._answer()

    def push(self, frame: Frame, now: float, index: int = 0) -> Rows:
        """`feed` for one frame, without building arrays. `now` is trusted; NaN takes the stamp."""
        _SINGLE.pack_into(self._single_bytes, 0, index, *frame, now)
        self._deliver(*self._single, not math.isnan(now))
        return self._answer()

    def advance(self, now: float, index: int | None = None) -> Rows:
        """Move every clock, or one unit's, on to `now`, which is believed; publishes the frames that are overdue."""
        for waiting, held in list(self._held.items()):
            if index in (None, waiting) and self._units[waiting]["clock"] < held[0].time <= now:
                self._release(waiting)
        self._tick(index, now, NO_FRAME)
        return self._take()

    def end_run(self, index: int) -> Rows:
        """Publish what the unit has, and let its next frame start afresh at any time."""
        self._drop_held(index)
        self._end_run(index, self._units[index]["newest"])
        return self._take()

    def finish(self, until: float = -MAX_TIME_S) -> Rows:
        """Publish every frame up to the newest, or to the time `until`, as if its deadline had passed."""
        while self._held:
            index, held = next(iter(self._held.items()))
            clock = self._units[index]["clock"]
            if clock == -math.inf or 0 < held[0].time - clock <= LAST_FRAME_GAP_S:
                self._release(index)
            else:
                self._drop_held(index)
        for index, unit in enumerate(self._units):
            through = max(unit["newest"], round((until - unit["phase"]) * unit["rate"]))
            self._tick(index, -math.inf, through)
        return self._take()

    def next_deadline(self) -> float:
        """When `advance` next has something to publish; infinity if no unit is running."""
        return buffer.next_deadline(self._units)

    def newest_time(self, index: int = 0) -> float:
        """The time of the newest frame that the unit has taken in."""
        unit = self._units[index]
        return float(unit["newest"] / unit["rate"] + unit["phase"])

    def fates(self, index: int = 0) -> dict[str, int]:
        """How many packets met each fate. With `held`, which are still in doubt, they add up to all that were fed."""
        counts = dict(zip(FATES, self._units[index]["fates"].tolist(), strict=True))
        return counts | {"held": len(self._held.get(index, ()))}

    def tally(self, index: int = 0) -> Tally:
        unit = self._units[index]
        return Tally(
            statuses=dict(zip(STATUSES, unit["statuses"].tolist(), strict=True)),
            reasons=dict(zip(REASONS[1:], unit["reasons"][1:].tolist(), strict=True)),
            reruns=int(unit["reruns"]),
            out_of_region=int(unit["out_of_region"]),
            unloaded=int(unit["unloaded"]),
            neighbours=int(unit["neighbours"]),
        )

    def recent_ages(self, index: int = 0) -> Array:
        """Arrival less stamp, for the latest packets."""
        return np.array(self._units[index]["ages"][: self._units[index]["timed"]], float)

    def _answer(self) -> Rows:
        for index in list(self._held):
            unit = self._units[index]
            if unit["clock"] == -math.inf and unit["wait"] * unit["rate"] < 1:
                self._release(index)  # with no wait, even a lone first frame is answered at once
        return self._take()

    def _end_run(self, index: int, through: int) -> None:
        self._tick(index, -math.inf, through)
        self._units[index]["running"], self._units[index]["clock"] = False, -math.inf

    def _run(
        self, owners: NDArray[np.int64], frames: Array, now: Array, trusted: bool, through: int
    ) -> tuple[int, bool]:
        memory = self._units, self._theses, self._ring
        served, count, in_doubt = buffer.feed(*memory, owners, frames, now, self._rows, trusted, through)
        linking.check()
        self._published.append(np.frombuffer(bytearray(self._row_bytes[: count * ESTIMATE_ROW.itemsize]), ESTIMATE_ROW))
        return served, in_doubt

    def _take(self) -> Rows:
        parts, self._published = self._published, []
        return parts[0] if len(parts) == 1 else joined(self._rows[:0], *parts)

    def _deliver(self, owners: NDArray[np.int64], frames: Array, now: Array, trusted: bool) -> None:
        while True:
            taken, in_doubt = self._run(owners, frames, now, trusted, NO_FRAME)
            if in_doubt:
                frame, clock = frames[taken : taken + 1].copy(), now[taken : taken + 1].copy()
                time = frame[0, TIME] if math.isnan(clock[0]) else clock[0]
                self._weigh(int(owners[taken]), _Held(frame, clock, float(time), trusted))
                taken += 1
            if taken == len(frames):
                return
            owners, frames, now = owners[taken:], frames[taken:], now[taken:]

    def _tick(self, index: int | None, now: float, through: int) -> None:
        owners = self._everyone if index is None else self._everyone[index : index + 1]
        while len(owners):
            owners = owners[self._run(owners, _NO_FRAMES, np.array([now], float), False, int(through))[0] :]

    def _weigh(self, index: int, packet: _Held) -> None:
        """Hold a frame whose time is in doubt, and let the held ones through once enough of them agree."""
        unit, held = self._units[index], self._held.get(index, [])
        if any(packet.frame[0, TIME] == other.frame[0, TIME] for other in held):
            unit["fates"][DUPLICATE] += 1
            return
        if unit["clock"] == -math.inf:
            self._weigh_opening(index, packet)
            return
        if held:
            follows = -unit["hold"] - 2 * ROUNDING_S <= packet.time - held[-1].time <= SILENCE_S
            if not follows or held[0].time < unit["clock"] - unit["leap"] <= packet.time:
                self._drop_held(index)
                self._deliver(np.array([index]), packet.frame, packet.now, packet.trusted)
                return
        self._held[index] = held = [*held, packet]
        unit["in_doubt"] = True
        # A gap needs one more frame to confirm it. A new time base, far ahead or behind, needs a second's worth.
        if len(held) >= (max(10, unit["rate"]) if self._is_new_time_base(index) else 2):
            self._release(index)

    def _weigh_opening(self, index: int, packet: _Held) -> None:
        """With no clock yet, wait for two frames that agree, and keep those that lead up to them."""
        unit, held = self._units[index], self._held.setdefault(index, [])
        unit["in_doubt"] = True
        if len(held) < MAX_OPENING_FRAMES and all(abs(packet.time - other.time) > unit["leap"] for other in held):
            held.append(packet)
            return
        earliest, kept = packet.time - SILENCE_S, []
        for other in held:
            if earliest <= other.time <= packet.time + unit["leap"]:
                kept.append(other._replace(trusted=True))
                earliest = other.time - unit["leap"]
        unit["fates"][TIME_JUMP] += len(held) - len(kept)
        self._held[index] = [*kept, packet]
        self._release(index)

    def _is_new_time_base(self, index: int) -> bool:
        clock = self._units[index]["clock"]
        return bool(clock > -math.inf and not 0 < self._held[index][0].time - clock <= SILENCE_S)

    def _release(self, index: int) -> None:
        unit = self._units[index]
        if self._is_new_time_base(index):
            self._end_run(index, unit["newest"] + unit["stale_frames"] + 1)
        unit["in_doubt"] = False
        for position, packet in enumerate(self._held.pop(index)):
            self._deliver(np.array([index]), packet.frame, packet.now, packet.trusted or position == 0)

    def _drop_held(self, index: int) -> None:
        unit = self._units[index]
        unit["in_doubt"] = False
        for packet in self._held.pop(index, []):
            unit["fates"][LATE if 0 < unit["clock"] - packet.time <= SILENCE_S else TIME_JUMP] += 1
