"""A log's rate, span, gaps and delays, in bounded memory."""

import math
from datetime import UTC, datetime

import numpy as np

from rotorwatch.devices.frames import I_ANG, I_MAG, POWER, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.unit import MAX_WAIT_S
from rotorwatch.replay.log import Log, Packets, in_arrival_order
from rotorwatch.replay.readers.averaging import is_pmu_rate
from rotorwatch.runtime.findings.plausibility import FRAMES_TO_JUDGE, reporting_rate

OUTAGE_S = 1.0
_MILLISECONDS = round(MAX_WAIT_S * 1000)


def _instant(time: float) -> str:
    if 3e8 < time < 1e10:
        return datetime.fromtimestamp(time, UTC).isoformat(" ", "milliseconds").replace("+00:00", " UTC")
    return f"{time:.3f} s"


class LogStatistics:
    """Reads the whole log. `sample` holds its first frames."""

    def __init__(self, log: Log, measured: bool = True) -> None:
        self.rate = self.first = self.last = math.nan
        self.frames = self.repeated = self.untimed = self.empty = self.gaps = self.lost = self.in_outages = 0
        self.longest: list[tuple[float, float]] = []
        self.sample = np.zeros((0, 0))
        self._measured, self._rows = measured, 0
        self._delays, self._negative = np.zeros(_MILLISECONDS + 2, int), 0
        times = np.zeros(0)
        for packets in in_arrival_order(map(self._by_stamp, log)):
            times = np.append(times, packets.frames[:, TIME])
            if len(times) >= FRAMES_TO_JUDGE:  # the first lot sets the rate, so it must not be small
                self._add(times)
                times = times[:0]
        self._add(times)

    def _by_stamp(self, packets: Packets) -> Packets:
        frames = packets.frames[np.isfinite(packets.frames[:, TIME])]
        self._rows += len(packets.frames)
        self.untimed += len(packets.frames) - len(frames)
        self.sample = self.sample if len(self.sample) else frames[:FRAMES_TO_JUDGE]
        if self._measured:
            absent = np.isnan(frames[:, [V_MAG, V_ANG, I_MAG, I_ANG]]).any(axis=1) & np.isnan(frames[:, POWER])
            self.empty += int(absent.sum())
        delays = packets.arrival - packets.frames[:, TIME]
        delays = np.ceil(delays[np.isfinite(delays)].clip(-1, 2 * MAX_WAIT_S) * 1000 - 1e-3)
        self._negative += int((delays < 0).sum())
        self._delays += np.bincount(delays.clip(0, _MILLISECONDS + 1).astype(int), minlength=len(self._delays))
        return Packets(frames, np.full(len(frames), np.nan))

    def _add(self, times: np.ndarray) -> None:
        if not len(times):
            return
        if math.isnan(self.rate):
            self.rate = reporting_rate(times)
            self.rate = (
                round(self.rate) if self.rate > 0.9 and abs(self.rate / round(self.rate) - 1) < 0.01 else self.rate
            )
        self.first = self.first if self.frames else float(times[0])
        steps = np.diff(times, prepend=self.last)
        repeated = int((steps <= 0).sum())
        self.frames, self.repeated = self.frames + len(times) - repeated, self.repeated + repeated
        self.last = float(times[-1])
        gaps = np.flatnonzero(steps * self.rate > 1.5)
        missing = np.round(steps[gaps].clip(max=1e10) * self.rate) - 1
        self.gaps, self.lost = self.gaps + len(gaps), self.lost + int(missing.sum())
        self.in_outages += int(missing[steps[gaps] > OUTAGE_S].sum())
        worst = gaps[np.argsort(steps[gaps])[-3:]]
        self.longest = sorted([*self.longest, *zip(steps[worst], times[worst] - steps[worst], strict=True)])[-3:]

    def _delay(self, share: float) -> float:
        return int(np.searchsorted(np.cumsum(self._delays), share * self._delays.sum())) / 1000

    def lines(self) -> list[str]:
        counts = f"{self.repeated} repeated, {self.untimed} without a time"
        lines = [
            f"Rows: {self._rows} ({counts}" + (f", {self.empty} without usable values)" if self._measured else ")")
        ]
        if self.frames:
            lines.append(f"Span: {_instant(self.first)} to {_instant(self.last)} ({self.last - self.first:.3f} s)")
        if math.isnan(self.rate):
            return [*lines, "Rate: too few rows to tell"]
        share = self.lost / (self.frames + self.lost)
        lines += [f"Rate: {self.rate:.4g} frames/s", f"Gaps: {self.gaps}, of {self.lost} frames ({share:.2%})"]
        lines += [f"  {length:.3f} s after {_instant(start)}" for length, start in reversed(self.longest)]
        usable = max(0, self.frames - self.empty) / (self.frames + self.lost - self.in_outages)
        design = [f"  pmu.rate = {self.rate:.4g}"]
        if self.rate > 60 and not is_pmu_rate(self.rate):
            design = ["  pmu.rate = 50 or 60; this is no PMU's rate, so the rows are averaged to that"]
        design.append(f"  link.arrival_probability = {math.floor(usable * 99) / 100:g} or less")
        if self.in_outages:
            design[-1] += f" (outages over {OUTAGE_S:g} s aside, which no design bridges)"
        if not self._delays.any():
            lines.append("Delay: unknown, since the log has no arrival times")
        elif self._negative or self._delay(0.999) > MAX_WAIT_S:
            lines.append(f"Delay: below 0 or over {MAX_WAIT_S:g} s; check the clocks of time and arrival")
        else:
            lines.append(
                f"Delay: median {self._delay(0.5):g} s, 99 % {self._delay(0.99):g} s, most {self._delay(1):g} s"
            )
            design.append(f"  link.max_delay_s = {self._delay(0.999):g} or more (99.9 % of these packets)")
        return [*lines, "To design for:", *design]
