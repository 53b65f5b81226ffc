"""Electromechanical oscillations in a record of the speed.

Damping is given only for a ringdown: a swing that starts from calm, and on which several fits agree. Anything else
that stands out of the spectrum gets a frequency alone, since forced and random swings have no decay to measure.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from rotorwatch.devices.quantities import Array

LOWEST_HZ, HIGHEST_HZ = 0.2, 3.0
WORKING_RATE = 15
SMALLEST_PU = 1e-6
ONSET_RATIO = 8  # a ringdown's peak over the RMS just before it
WINDOWS_S = (20, 12, 8, 6, 4, 3, 2)
MAX_MISFIT = 0.2  # what a fit leaves unexplained, over the mode's own size
PROMINENCE = 12  # a spectral peak over the power on either side


class Mode(NamedTuple):
    kind: str  # ringdown, sustained, growing or temporary
    start: float  # seconds into the record
    end: float
    frequency_hz: float
    amplitude_pu: float
    damping: float | None = None  # the damping ratio
    spread: float | None = None  # the largest difference of any fit from it


def find_modes(speed: Array, rate: float) -> list[Mode]:
    if rate < 5 or len(speed) < 3 * rate:
        return []
    # A block mean lowers the rate and the noise, and leaves the poles where they are.
    block = max(1, int(rate // WORKING_RATE))
    speed, rate = speed[: len(speed) // block * block].reshape(-1, block).mean(axis=1), rate / block
    speed = speed - speed[: round(rate / 2)].mean()
    ringdowns = [mode for start in _disturbances(speed, rate) for mode in _ringdown(speed, rate, start)]
    return ringdowns + [
        peak
        for peak in _spectral_peaks(speed, rate)
        if peak.kind != "temporary" or all(abs(peak.frequency_hz - mode.frequency_hz) > 0.15 for mode in ringdowns)
    ]


def _disturbances(speed: Array, rate: float) -> Iterator[int]:
    """Where free motion begins after each sudden swing."""
    swing = np.abs(signal.sosfilt(signal.butter(1, LOWEST_HZ, "highpass", fs=rate, output="sos"), speed))
    for peak in signal.find_peaks(swing, height=max(SMALLEST_PU, 0.1 * swing.max()), distance=5 * rate)[0]:
        first = max(0, peak - round(3 * rate))
        onset = first + int(np.argmax(swing[first:] > 0.3 * swing[peak]))
        before = swing[max(0, onset - round(4 * rate)) : max(0, onset - round(0.2 * rate))]
        if len(before) >= rate / 2 and swing[peak] > ONSET_RATIO * np.sqrt(np.mean(before**2)):
            yield max(peak, onset + round(0.3 * rate))


def _pencil(values: Array, rate: float, extra_order: int) -> list[tuple[float, float, float]]:
    """(frequency, damping ratio, amplitude) of the modes that a matrix pencil fit sets clearly apart."""
    values = values - values.mean()
    _, sizes, rows = np.linalg.svd(sliding_window_view(values, len(values) // 2), full_matrices=False)
    order = int((sizes > max(4 * np.median(sizes), 1e-3 * sizes[0])).sum())
    basis = rows[: min(max(order, 3) + extra_order, 12, len(sizes) - 2)].T
    poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    poles = poles[(np.abs(poles) > 1e-6) & (np.abs(poles) < 1.5)]
    waves = poles ** np.arange(len(values))[:, None]
    scales = np.linalg.norm(waves, axis=0)
    weights = np.linalg.lstsq(waves / scales, values)[0]
    misfit, energies = np.linalg.norm(values - (waves / scales) @ weights), math.sqrt(2) * np.abs(weights)
    roots = np.log(poles) * rate
    hertz, damping = roots.imag / math.tau, -roots.real / np.maximum(np.abs(roots), 1e-12)
    swings = (hertz >= max(LOWEST_HZ, 2 * rate / len(values))) & (hertz <= min(HIGHEST_HZ, 0.4 * rate))
    clear = swings & (damping < 0.35) & (misfit < MAX_MISFIT * energies)
    clear &= energies > 0.15 * energies[swings].max(initial=0)
    return [
        (float(hertz[i]), float(damping[i]), float(2 * abs(weights[i]) / scales[i]))
        for i in np.flatnonzero(clear)
        # Two close poles trade damping with each other.
        if ((np.abs(hertz - hertz[i]) < 0.15 * hertz[i]) & (energies > 0.2 * energies[i])).sum() == 1
    ]


def _ringdown(speed: Array, rate: float, start: int) -> list[Mode]:
    """The modes of the longest window on which they hold when the window and the order are changed."""
    for seconds in WINDOWS_S:
        length, shift = round(seconds * rate), round(min(seconds / 8, 1) * rate)
        window = speed[start : start + length]
        if len(window) < max(length, 20):
            continue
        others = [_pencil(window, rate, 2), _pencil(window[shift:], rate, 0), _pencil(window[: -2 * shift], rate, 0)]
        found = []
        for hertz, damping, amplitude in _pencil(window, rate, 0):
            spread = max(
                min((abs(other - damping) for f, other, _ in fit if abs(f - hertz) < 0.03 * hertz), default=math.inf)
                for fit in others
            )
            if spread > max(0.004, 0.12 * damping) or amplitude < SMALLEST_PU:
                continue
            span = (start / rate, (start + length) / rate)
            if damping > max(0.005, 2 * spread):
                found.append(Mode("ringdown", *span, hertz, amplitude, damping, spread))
            else:
                found.append(Mode("growing" if damping < -0.005 else "sustained", *span, hertz, amplitude))
        if found:
            return found
    return []


def _spectral_peaks(speed: Array, rate: float) -> Iterator[Mode]:
    length = min(round(20 * rate), len(speed) // 3)
    if length < 5 * rate:
        return
    hertz, times, power = signal.spectrogram(
        speed, rate, "hann", length, length // 2, 8 * length, detrend="linear", scaling="spectrum"
    )
    mean = power.mean(axis=1)
    # The strongest three segments in a row, so that a long record does not dilute a short oscillation.
    best = sliding_window_view(power, 3, axis=1).mean(axis=2).max(axis=1)
    for peak in signal.find_peaks(best, distance=24)[0]:
        if not max(LOWEST_HZ, 3 * rate / length) <= hertz[peak] <= min(HIGHEST_HZ, 0.4 * rate):
            continue
        # The window's own lobe is 16 of these points to each side.
        floor = max(np.median(mean[max(0, peak - 56) : peak - 16]), np.median(mean[peak + 16 : peak + 56]))
        amplitudes = np.sqrt(2 * power[peak])
        if best[peak] < max(PROMINENCE * floor, 1e-3 * best[hertz >= LOWEST_HZ].max(), SMALLEST_PU**2):
            continue
        strong = amplitudes > 0.4 * amplitudes.max()
        if amplitudes[-1] > 2 * np.median(amplitudes) and (np.diff(amplitudes[-4:]) > 0).all():
            kind = "growing"
        else:
            kind = "sustained" if strong.mean() >= 0.75 else "temporary"
        half = length / rate / 2
        start, end = times[strong][[0, -1]] + (-half, half)
        yield Mode(kind, float(start), float(end), float(hertz[peak]), float(amplitudes.max()))
