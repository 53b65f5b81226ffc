"""When a COMTRADE record's samples were taken, from their numbers, their stamps and the stated rate."""

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.replay.readers.comtrade_settings import Settings
from rotorwatch.replay.readers.source import Source, ask

MAX_RATE = 300
RATE_TOLERANCE = 0.02
_STAMP_RANGE = 2.0**32


class SampleTimes:
    """Gives seconds since the start, chunk after chunk. The rate gives the step, and the stamps show the gaps."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self._source, self._tick = source, settings.start.tick
        self._rates, self._ends = np.array(settings.rates, float).T
        self._method: str | None = None
        self._first_number = 0.0
        self._last = np.zeros(3)  # the number, the stamp and the time of the sample before

    def __call__(self, numbers: Array, stamps: Array) -> Array:
        if is_first := self._method is None:
            self._begin(numbers, stamps)
        counted, ticks = np.diff(numbers, prepend=self._last[0]), np.diff(stamps, prepend=self._last[1])
        ticks[ticks < -_STAMP_RANGE / 2] += _STAMP_RANGE  # 32 bits of microseconds last 72 minutes
        segment = np.searchsorted(self._ends[:-1], numbers - self._first_number + 1)
        if self._method == "stamps":
            steps = ticks * self._tick
        else:
            rate, frames = self._rates[segment], counted
            if self._method == "both":
                frames = np.where(np.isnan(ticks), counted, np.round(ticks * self._tick * rate))
                if (back := (frames <= 0) & (counted > 0)).any():
                    raise self._disagreement(f"the time stamp of sample {numbers[back.argmax()]:.0f} does not advance")
                if (frames > counted).any():
                    self._source.note("the time stamps skip frames that the sample numbers do not, and are believed")
            steps = frames / rate
        if (unknown := ~np.isfinite(steps)).any():
            raise self._source.error(
                f"sample {numbers[unknown.argmax()]:.0f} has no time stamp or number to place it by; export it again"
            )
        if is_first and len(steps) > 1 and np.median(steps[1:]) < 1 / MAX_RATE:
            if np.median(steps[1:]) > 0:
                raise self._source.error("holds waveforms, not phasors; export the PMU's phasor record")
            raise self._source.error("the samples' stamps and numbers give no time that advances; export it again")
        # Summed in extended precision, so that a day of steps stays within a microsecond.
        seconds: Array = (self._last[2] + np.cumsum(steps, dtype=np.longdouble)).astype(float)
        self._last = np.array([numbers[-1], stamps[-1], seconds[-1]])
        return seconds

    def _begin(self, numbers: Array, stamps: Array) -> None:
        self._method, self._first_number = self._choose(numbers, stamps), numbers[0]
        # The start is that of sample 1 where there is a rate. Other writers stamp their first sample from the start.
        is_stamped = self._method != "rate" and not (numbers[0] == 1 and self._rates.all())
        self._last = np.array([numbers[0], stamps[0], np.nan_to_num(stamps[0]) * self._tick * is_stamped])

    def _choose(self, numbers: Array, stamps: Array) -> str:
        if (given := self._source.mapping.sample_times) == "stamps" or not self._rates.all():
            return "stamps"
        ticks = np.diff(stamps) / np.maximum(np.diff(numbers), 1)
        ticks = ticks[np.isfinite(ticks)]
        if given or not len(ticks) or not np.median(ticks) > 0:
            return "rate"
        if len(set(self._rates)) > 1:
            return "stamps"
        step = ticks[np.abs(ticks / np.quantile(ticks, 0.25, method="higher").clip(1e-9) - 1) < 0.5]
        periods = np.mean(step if len(step) else ticks) * self._tick * self._rates[0]
        for slip in (1, 1e3, 1e-3):  # stamps in ms or ns, without the multiplier to say so
            if abs(periods * slip - 1) < RATE_TOLERANCE:
                self._tick *= slip
                return "both"
        raise self._disagreement(
            f"states {self._rates[0]:g} samples/s, but its time stamps give {self._rates[0] / periods:.4g}"
        )

    def _disagreement(self, cause: str) -> Exception:
        return self._source.error(f"{cause}; for the one to believe, {ask('sample_times', 'rate', 'stamps')}")
