"""A fast recorder's rows, averaged onto a PMU's grid."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.quantities import Array
from rotorwatch.replay.readers.source import Packets, Source
from rotorwatch.runtime.findings.plausibility import reporting_rate

PMU_RATES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
RATE_ROWS = 2000  # how many rows the rate is told from
FASTER = 1.1  # less could be a PMU whose stamps jitter
LEAST_COVER = 0.5  # of a frame's period


def is_pmu_rate(rate: float) -> bool:
    return any(abs(rate / standard - 1) < 0.015 for standard in PMU_RATES)


def rate_to_average(source: Source, head: Packets, rate: float) -> float | None:
    """The log's own rate, if its rows are to be averaged. A PMU's are not: pmu.rate is then more likely wrong."""
    times, wanted = head.frames[:, TIME], source.mapping.average
    if wanted is False or math.isnan(own := reporting_rate(times)):
        return None
    if not source.is_table or np.isfinite(head.arrival).any():
        if wanted:
            raise source.error("holds a PMU's packets, which are not averaged; leave out average, and set pmu.rate")
        return None
    # Jitter makes the short intervals, which give `own`, shorter than the usual one.
    usual = 1 / float(np.median(np.diff(np.unique(times[np.isfinite(times)]))))
    if min(own, usual) < FASTER * rate:
        return None
    return own if wanted or not (is_pmu_rate(own) or is_pmu_rate(usual) or source.seconds_assumed) else None


def averaged(source: Source, chunks: Iterable[Packets], rate: float) -> Iterator[Packets]:
    """Each frame is the mean over the period around its stamp, so nothing is delayed. The chunks are in order."""
    held, done = None, -math.inf
    for chunk in chunks:
        # Frame k spans k to k + 1 on this scale.
        place = chunk.frames[:, TIME] * rate + 0.5
        usable = (np.abs(place) < 2.0**50) & (place >= done)
        source.skipped["rows without a time in order"] += int((~usable).sum())
        held = Packets.joined([held, chunk.take(usable)]) if held else chunk.take(usable)
        held = held.take(np.unique(held.frames[:, TIME], return_index=True)[1])
        if len(place := held.frames[:, TIME] * rate + 0.5):
            # A frame draws on rows up to a period away, so the last two wait for the next chunk.
            until = max(done, math.floor(place[-1]) - 1)
            yield from _frames(held, rate, done, until)
            held, done = held.take(place >= until - 1), until
    if held:
        yield from _frames(held, rate, done, math.inf)


def _frames(rows: Packets, rate: float, first: float, until: float) -> Iterator[Packets]:
    place = rows.frames[:, TIME] * rate + 0.5
    slots = np.unique(np.floor(place[(place >= first) & (place < until)]))
    slots = slots[_means(place, np.zeros(len(place)), slots) == 0]  # one with too few rows is a lost frame
    if not len(slots):
        return
    columns = rows.frames.T.copy()
    # Drop-outs are often written as zeros, and averaged in they would pass for a dip.
    columns[V_MAG : I_ANG + 1, (columns[V_MAG] <= 0) | (columns[I_MAG] < 0)] = np.nan
    phasors = ((V_MAG, V_ANG), (I_MAG, I_ANG))
    with np.errstate(all="ignore"):
        for size, angle in phasors:
            phasor = columns[size] * np.exp(1j * np.radians(columns[angle]))
            columns[size], columns[angle] = phasor.real, phasor.imag
        frames = np.column_stack([slots / rate, *(_means(place, column, slots) for column in columns[TIME + 1 :])])
        for size, angle in phasors:
            phasor = frames[:, size] + 1j * frames[:, angle]
            frames[:, size], frames[:, angle] = np.abs(phasor), np.degrees(np.angle(phasor))
        current = None if rows.field_current is None else _means(place, rows.field_current, slots)
    yield Packets(frames, np.full(len(slots), np.nan), current)


def _means(place: Array, values: Array, slots: Array) -> Array:
    """Of the straight lines between rows, from each slot to the next; rows over a period apart are not joined."""
    place, values = place[np.isfinite(values)], values[np.isfinite(values)]
    if len(place) < 2 or not len(slots):
        return np.full(len(slots), np.nan)
    cuts = np.unique(np.concatenate([place, slots, slots + 1]))
    starts, heights = cuts[:-1], np.interp(cuts, place, values)
    slot = np.searchsorted(slots, starts, "right") - 1
    apart = np.diff(place, prepend=-np.inf, append=np.inf)[np.searchsorted(place, starts, "right")]
    used = (slot >= 0) & (starts < slots[slot] + 1) & (apart <= 1)
    widths = np.diff(cuts)[used]
    cover = np.bincount(slot[used], widths, len(slots))
    area = np.bincount(slot[used], widths * ((heights[:-1] + heights[1:]) / 2)[used], len(slots))
    return area / np.where(cover >= LEAST_COVER, cover, np.nan)
