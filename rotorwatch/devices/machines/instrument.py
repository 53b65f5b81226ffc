"""A P-class PMU: a triangular window of two cycles over the phasors, and noise."""

import cmath
import math
from collections import deque

import numpy as np

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.machines.unit import Unit, pmu_bases, transformer_of

MAGNITUDE_NOISE, ANGLE_NOISE_DEG, FREQUENCY_NOISE_HZ = 1e-3, 0.05, 0.002


class Instrument:
    def __init__(self, unit: Unit, random: np.random.Generator | None) -> None:
        self._nominal, self._random = unit.machine.frequency_hz, random
        self._bases, self._shift = pmu_bases(unit), transformer_of(unit)[1]
        self._spans: deque[tuple[float, float, complex, complex]] = deque()

    def record(self, start: float, end: float, voltage: complex, current: complex) -> None:
        """The mean per-unit phasors over the next span of time."""
        self._spans.append((start, end, voltage, current))

    def report(self, time: float) -> Frame:
        """The spans must reach one cycle past `time`."""
        while (self._spans[0][1] - time) * self._nominal <= -1:
            self._spans.popleft()
        voltage = current = change = 0j
        for start, end, v, i in self._spans:
            a, b = (min(max((edge - time) * self._nominal, -1), 1) for edge in (start, end))
            weight = b - a - (b * abs(b) - a * abs(a)) / 2  # the triangle's area from a to b
            voltage, current = voltage + weight * v, current + weight * i
            change += (abs(b) - abs(a)) * v  # the windowed voltage's derivative, per cycle
        noise = self._random.standard_normal(5).tolist() if self._random else [0.0] * 5
        frequency = self._nominal * (1 + (change / voltage).imag / math.tau) if voltage else math.nan
        return Frame(
            time,
            *self._polar(voltage * self._bases[0], *noise[:2]),
            *self._polar(current * self._bases[1], *noise[2:4]),
            frequency + FREQUENCY_NOISE_HZ * noise[4],
        )

    def ideal_report(self, time: float, voltage: complex, current: complex) -> Frame:
        """The per-unit phasors of one instant, with no window, noise or frequency."""
        return Frame(time, *self._polar(voltage * self._bases[0]), *self._polar(current * self._bases[1]))

    def _polar(self, phasor: complex, size_noise: float = 0, angle_noise: float = 0) -> tuple[float, float]:
        angle = math.degrees(cmath.phase(phasor)) + self._shift + ANGLE_NOISE_DEG * angle_noise
        return abs(phasor) * (1 + MAGNITUDE_NOISE * size_noise), math.remainder(angle, 360)
