"""The last half minute of a unit's terminal quantities, as means over about a tenth of a second, and its spectrum."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.quantities import Array

Phasors = NDArray[np.complex128]

P, Q, VOLTAGE, ANGLE = range(4)  # per unit, and radians
CHANNELS, LENGTH, WORKING_RATE = 4, 256, 10
LOWEST_HZ, HIGHEST_HZ = 0.17, 3.0
FUNDAMENTAL = 0.25  # its least amplitude, as a share of a harmonic's
MEMORY, SHARP = 15, 3.0
POINTS = 2 * LENGTH  # of a transform
_TURNS = np.arange(POINTS // 2 + 1) / POINTS
_DIFFERENCE_GAIN = 2 * np.sin(math.pi * _TURNS).clip(0.02)


@lru_cache(maxsize=LENGTH)
def _window(length: int) -> Array:
    """Hann's, scaled so that a sine gives its amplitude."""
    weights: Array = np.hanning(length + 2)[1:-1]
    return weights * (2 / float(weights.sum()))


class Trace(NamedTuple):
    """`steps` has a column for each channel's change from one mean to the next, so offsets and drifts do no harm."""

    steps: Array
    rate: float
    end: float  # the time of the last mean

    @property
    def seconds(self) -> float:
        return len(self.steps) / self.rate

    @property
    def band(self) -> slice:
        """The points of `spectrum` that are searched."""
        return slice(math.ceil(LOWEST_HZ / self.rate * POINTS), int(min(HIGHEST_HZ / self.rate, 0.4) * POINTS))

    def _position(self, time: float) -> int:
        return round(max(0, len(self.steps) - (self.end - time) * self.rate))

    def since(self, time: float) -> "Trace":
        return Trace(self.steps[self._position(time) :], self.rate, self.end)

    def until(self, time: float) -> "Trace":
        return Trace(self.steps[: self._position(time)], self.rate, time)

    def switchings(self, least: float) -> Array:
        """The times at which P or Q bends far more sharply than in the second or two before."""
        bends = np.abs(self.steps[1:, :VOLTAGE] - self.steps[:-1, :VOLTAGE]).sum(axis=1)
        before = bends[np.arange(len(bends) - MEMORY - 1)[:, None] + np.arange(MEMORY)].max(axis=1)
        sharp = np.flatnonzero(bends[MEMORY + 1 :] > SHARP * before + least)
        return self.end - (len(before) + 1 - sharp) / self.rate

    def spectrum(self) -> Array:
        """The squared amplitudes of P and Q, summed, at multiples of rate / POINTS."""
        powers, window = self.steps[:, :VOLTAGE].T, _window(len(self.steps))
        waves = np.fft.rfft((powers - (powers @ window / 2)[:, None]) * window, POINTS)
        squares: Array = waves.real**2 + waves.imag**2
        return (squares[P] + squares[Q]) / _DIFFERENCE_GAIN**2  # type: ignore[no-any-return]

    def _turned(self, hertz: float) -> Phasors:
        turn = math.tau * hertz / self.rate
        waves = np.exp(-1j * turn * np.arange(len(self.steps))) / (2 * math.sin(turn / 2))
        return (self.steps - self.steps.mean(axis=0)) * waves[:, None]  # type: ignore[no-any-return]

    def phasors(self, hertz: float) -> Phasors:
        """A row of the channels' phasors for the first, the middle and the last half of the trace."""
        turned, half = self._turned(hertz), len(self.steps) // 2
        return np.array([_window(half) @ turned[first:][:half] for first in (0, half // 2, len(turned) - half)])

    def envelope(self, hertz: float) -> tuple[Array, Array]:
        """Times, and the joint amplitude of P and Q in the few cycles around each."""
        turned, length = self._turned(hertz), min(len(self.steps), round(max(4, 2 / hertz) * self.rate))
        sizes: list[Any] = [np.abs(np.convolve(turned[:, power], _window(length), "valid")) for power in (P, Q)]
        return self.end - (np.arange(len(sizes[0]))[::-1] + length / 2) / self.rate, np.hypot(*sizes)


class Line(NamedTuple):
    """A peak of the spectrum."""

    hertz: float
    size: float
    unusual: bool


def strongest_line(trace: Trace, spectrum: Array, limit: Array, least: float) -> Line | None:
    """The highest peak of at least that amplitude. One that passes `limit` is unusual, and goes before the others."""
    band = trace.band
    inner = spectrum[band]
    if inner.max() < least**2:
        return None
    below, above = spectrum[band.start - 1 : band.stop - 1], spectrum[band.start + 1 : band.stop + 1]
    peaks = (inner >= least**2) & (inner > below) & (inner >= above)
    unusual = peaks & (inner > limit[band])
    if not peaks.any():
        return None
    top = band.start + int(np.argmax(inner * (unusual if unusual.any() else peaks)))
    line = Line(_summit(spectrum, top) * trace.rate / POINTS, math.sqrt(spectrum[top]), bool(unusual.any()))
    # A forcing that is no sine has harmonics, and one of them may meet a resonance.
    for point in band.start + np.flatnonzero(peaks & (inner > FUNDAMENTAL**2 * spectrum[top])):
        hertz = _summit(spectrum, point) * trace.rate / POINTS
        if min(abs(line.hertz / harmonic - hertz) for harmonic in (2, 3)) < 0.2 / trace.seconds:
            return line._replace(hertz=hertz)
    return line


def _summit(spectrum: Array, point: int) -> float:
    """Where between the points a peak lies. It is symmetric in the steps, and not in the values."""
    near = slice(point - 1, point + 2)
    left, middle, right = np.log(spectrum[near] * _DIFFERENCE_GAIN[near] ** 2 + 1e-30).tolist()
    return float(point + (left - right) / min(2 * (left - 2 * middle + right), -abs(left - right) / 2 - 1e-12))
