"""Finding the events in logs of any length, in bounded memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from rotorwatch.calibration import screening
from rotorwatch.calibration.result import Stretch
from rotorwatch.devices.frames import TIME, V_MAG, Frame
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.replay.log import Packets, in_arrival_order
from rotorwatch.runtime.findings.plausibility import FRAMES_TO_JUDGE, contradictions, reporting_rate

MAX_EVENTS = 12  # more add little to what the model's own error allows, and cost time
LEAST_CHANGE = 0.02  # of P + jQ or |V|, per unit, within COMPARED_S
AVERAGED_S, COMPARED_S = 0.1, 2.0
LEAD_S, TAIL_S, LONGEST_S, SHORTEST_S = 4.0, 10.0, 20.0, 2.0
LONGEST_GAP_S, LONGEST_GAP_FRAMES = 0.3, 4  # a gap is bridged if it is within either
BLOCK_S = 600.0
OFF_GRID = 0.25  # of a frame
FIELD_CURRENT = len(Frame._fields)  # it travels as one more column


class _Found(NamedTuple):
    size: float
    order: int
    stretch: Stretch


class EventFinder:
    """Give it each log in turn. It keeps the largest events, and a copy of one counts once."""

    def __init__(self, unit: Unit) -> None:
        self._unit, self._rate = unit, unit.pmu.rate
        self._kept: dict[bytes, _Found] = {}
        self.found = self.usable = self.spoilt = 0
        self.contradictions: list[str] = []

    @property
    def events(self) -> list[Stretch]:
        return [found.stretch for found in sorted(self._kept.values(), key=lambda found: found.order)]

    def read(self, name: str, log: Iterable[Packets]) -> None:
        held, judged = np.zeros((0, FIELD_CURRENT + 1)), False
        for packets in in_arrival_order(map(_by_stamp, log)):
            held = np.concatenate([held, packets.frames])
            if len(held) > max(BLOCK_S * self._rate, FRAMES_TO_JUDGE):
                judged = judged or self._judge(name, held)
                held = self._search(name, held, more=True)
        if not judged:
            self._judge(name, held)
        self._search(name, held, more=False)

    def _judge(self, name: str, frames: Array) -> bool:
        """Hold the log against the unit file; False while the machine has not been seen running."""
        rate = reporting_rate(frames[:FRAMES_TO_JUDGE, TIME])
        if abs(rate / self._rate - 1) > 0.03:
            raise InputError(f"{name}: has {rate:.3g} frames/s, but pmu.rate is {self._rate:g}; correct the rate")
        running = frames[screening.running(self._unit, frames)]
        self.contradictions += [
            f"{name}: {text}" for text in contradictions(self._unit, (running if len(running) else frames))
        ]
        return bool(len(running))

    def _search(self, name: str, frames: Array, more: bool) -> Array:
        """Gives the frames that have to be searched again with those to come."""
        good = screening.running(self._unit, frames)
        self.spoilt += int((~good).sum())
        frames = frames[good]
        frames = frames[np.argsort(frames[:, TIME], kind="stable")]
        longest_gap = max(LONGEST_GAP_S, (LONGEST_GAP_FRAMES + 0.5) / self._rate)
        frames = self._without(frames, screening.frozen(self._unit, frames)) if len(frames) else frames
        *ended, last = np.split(frames, np.flatnonzero(np.diff(frames[:, TIME]) > longest_gap) + 1)
        for run in ended:
            self._search_run(name, run, more=False)
        return self._search_run(name, last, more)

    def _without(self, frames: Array, bad: screening.Mask) -> Array:
        self.spoilt += int(bad.sum())
        return frames[~bad]

    def _search_run(self, name: str, frames: Array, more: bool) -> Array:
        if len(frames) < max(SHORTEST_S * self._rate / 2, 2 * screening.NEIGHBOURS):
            return frames
        frames = self._without(frames, ~_on_grid(frames[:, TIME] - frames[0, TIME], self._rate))
        if len(frames) < 2 * screening.NEIGHBOURS:
            return frames
        frames = self._without(frames, screening.spikes(self._unit, frames))
        times, change = frames[:, TIME], _change(self._unit, frames)
        active, done = times[change > LEAST_CHANGE], -np.inf
        horizon = times[-1] - LONGEST_S if more else np.inf
        for start, end in _spans(active):
            if start > horizon:
                break
            part, done = slice(*np.searchsorted(times, [start, end])), end
            self._keep(name, frames[part], float(np.sum(change[part] ** 2)))
        rest = int(np.searchsorted(times, max(done, horizon)))
        self.usable += rest
        return frames[rest:]

    def _keep(self, name: str, frames: Array, size: float) -> None:
        if not len(frames) or frames[-1, TIME] - frames[0, TIME] < SHORTEST_S:
            return
        key = np.sort(frames[:, V_MAG])[:20].tobytes()  # the lowest voltages tell one event from another
        if key in self._kept:
            return
        places = np.rint((frames[:, TIME] - frames[0, TIME]) * self._rate).astype(int)
        table = np.full((places[-1] + 1, frames.shape[1]), np.nan)
        table[places] = frames
        table[:, TIME] = frames[0, TIME] + np.arange(len(table)) / self._rate
        field_current = table[:, FIELD_CURRENT] if np.isfinite(table[:, FIELD_CURRENT]).any() else None
        self.found += 1
        self._kept[key] = _Found(size, self.found, Stretch(name, table[:, :FIELD_CURRENT].copy(), field_current))
        if len(self._kept) > MAX_EVENTS:
            del self._kept[min(self._kept, key=lambda key: self._kept[key].size)]


def _by_stamp(packets: Packets) -> Packets:
    """In hindsight no frame is late, so the arrival times are dropped."""
    blank = np.full(len(packets.frames), np.nan)
    field_current = packets.field_current
    table = np.column_stack([packets.frames, blank if field_current is None else field_current])
    table = table[np.isfinite(table[:, TIME])]
    return Packets(table, blank[: len(table)])


def _on_grid(times: Array, rate: float) -> screening.Mask:
    """The first frame at each point of the grid that most of these times lie on."""
    places = times * rate - np.angle(np.exp(2j * np.pi * times * rate).sum()) / (2 * np.pi)
    near = np.flatnonzero(np.abs(places - np.rint(places)) < OFF_GRID)
    kept = np.zeros(len(times), bool)
    kept[near[np.unique(np.rint(places[near]), return_index=True)[1]]] = True
    return kept


def _change(unit: Unit, frames: Array) -> Array:
    """How far P + jQ and |V| are from where they were a little earlier, beyond what noise explains."""
    voltage, current = screening.at_the_pmu(unit, frames)
    power, width = voltage * current.conj(), max(2, round(AVERAGED_S * unit.pmu.rate))
    signals = np.column_stack([power.real, power.imag, np.abs(voltage)])
    noise = float(np.median(np.linalg.norm(np.diff(signals, axis=0), axis=1))) / np.sqrt(width)
    recent, span = uniform_filter1d(signals, width, axis=0), round(COMPARED_S * unit.pmu.rate) | 1
    earlier = uniform_filter1d(signals, span, axis=0, origin=span // 2)
    return np.asarray(np.maximum(np.linalg.norm(recent - earlier, axis=1) - 3 * noise, 0))


def _spans(active: Array) -> Iterator[tuple[float, float]]:
    """(start, end) about each cluster of these times. A cluster that goes on is cut into pieces."""
    first, end = 0, -np.inf
    while first < len(active):
        start = max(active[first] - LEAD_S, end)
        last = active[np.searchsorted(active, start + LONGEST_S) - 1]
        end = min(last + TAIL_S, start + LONGEST_S)
        yield start, end
        first = int(np.searchsorted(active, end))
