"""What the compiled filter does to a small error, by finite differences. Nothing here uses the design's error model."""

import math
from collections.abc import Sequence
from itertools import count

import numpy as np
from scipy.optimize import brentq

from rotorwatch import Frame
from rotorwatch.devices.frames import frame_table
from rotorwatch.devices.machines.models import DELTA, ID, IQ, SAT_D, SAT_Q, discretise
from rotorwatch.devices.machines.region import contains, steady_phasors
from rotorwatch.devices.machines.unit import Unit, pmu_bases, transformer_of
from rotorwatch.devices.quantities import Array, spectral_radius
from rotorwatch.runtime.engine.core import Engine, FilterDesign

NUDGE = 1e-7
NEGLIGIBLE = 1e-7  # the share of gaps that are too long to count


def frame_of(unit: Unit, number: int, delta: float, current: complex, flux: complex) -> Frame:
    """What the PMU reports of a rotor at `delta` that sees I and E″."""
    impedance, shift = transformer_of(unit)
    voltage = flux - (complex(unit.machine.ra, unit.machine.xd2) + impedance) * current
    v, i = np.array([voltage, current]) * np.exp(1j * (delta + math.radians(shift))) / 1j * pmu_bases(unit)
    columns = {"v_mag_kv": abs(v), "v_ang_deg": np.angle(v, True), "i_mag_a": abs(i), "i_ang_deg": np.angle(i, True)}
    columns["time"] = number / unit.pmu.rate
    return Frame(*frame_table(**{key: np.array([value]) for key, value in columns.items()})[0])


def at_rest(unit: Unit, power: complex, voltage: float = 1.0) -> tuple[complex, complex]:
    current, flux = steady_phasors(unit.machine, np.array(power, complex), voltage)
    return complex(current), complex(flux)


def points_in_region(unit: Unit, random: np.random.Generator, how_many: int) -> list[tuple[complex, complex]]:
    """(I, E″) of random steady states."""
    power = random.uniform(0, 1.4, 20_000) + 1j * random.uniform(-0.7, 1.2, 20_000)
    current, flux = steady_phasors(unit.machine, power, random.uniform(0.85, 1.15, 20_000))
    inside = contains(unit.region, current, flux) & (np.abs(current) > 0.02)
    return list(zip(current[inside].tolist(), flux[inside].tolist(), strict=True))[:how_many]


class Probe:
    """One engine, started again and again on a machine that follows the sampled model exactly."""

    def __init__(self, design: FilterDesign) -> None:
        self.unit, self._engine = design.unit, Engine([design], wait=0)
        self._used = list(self.unit.machine.states)

    def _push(self, frame: Frame) -> np.void:
        self._engine.push(frame, frame.time)
        ring = self._engine._ring
        return ring[round(frame.time * self.unit.pmu.rate) % len(ring)]

    def _start(self, frame: Frame) -> np.void:
        self._engine.end_run(0)
        return self._push(frame)

    def course(
        self, current: complex, flux: complex, gaps: Sequence[int], move: complex = 0
    ) -> tuple[list[Frame], list[tuple[complex, complex]]]:
        """The frames that arrive, and their (I, E″). Across the gaps, the current moves to and fro by `move`."""
        machine, number = self.unit.machine, 0
        frames, phasors = [frame_of(self.unit, 0, 0.0, current, flux)], [(current, flux)]
        slot = self._start(frames[0])
        x, u = slot["x"].copy(), slot["u"].copy()
        for index, gap in enumerate(gaps):
            F, gamma0, gamma1, C = discretise(machine, (gap + 1) / self.unit.pmu.rate)
            ahead, current, number = F @ x + gamma0 @ u, current + (-1) ** index * move, number + gap + 1
            for _ in range(60 if move else 1):  # the next drive depends, weakly, on the next state
                x = ahead + gamma1 @ u
                flux = complex(*C @ x) + machine.saliency * current.imag
                saturated, torque = machine.saturation(abs(flux)) * flux, (flux * current.conjugate()).real
                u = np.array([torque, current.real, current.imag, saturated.imag, saturated.real])
            frames.append(frame_of(self.unit, number, x[DELTA], current, flux))
            phasors.append((current, flux))
        return frames, phasors

    def _final_state(self, frames: Sequence[Frame], activity: float, error: Array) -> Array:
        slot, turn = self._start(frames[0]), np.exp(-1j * error[DELTA])
        slot["x"][self._used] += error
        for d, q in ((ID, IQ), (SAT_D, SAT_Q)):  # the drive that is held was turned by the wrong angle too
            turned = complex(*slot["u"][[d, q]]) * turn
            slot["u"][[d, q]] = turned.real, turned.imag
        for frame in frames[1:]:
            slot["activity"] = activity / self._engine._units[0]["fading"]
            slot = self._push(frame)
        return slot["x"][self._used]

    def jacobian(self, frames: Sequence[Frame], activity: float) -> Array:
        """Of the state after the last frame, by that after the first."""
        nudges = NUDGE * np.eye(len(self._used))
        moves = [self._final_state(frames, activity, e) - self._final_state(frames, activity, -e) for e in nudges]
        return np.transpose(moves) / (2 * NUDGE)

    def growth(self, current: complex, flux: complex, activity: float) -> float:
        """Per frame, of the error's mean square: the λ at which Σ pₙ λ⁻⁽ⁿ⁺¹⁾ Φₙ⊗Φₙ has spectral radius 1.

        The sum goes on past the gaps that the certificate covers, up to those after which the filter starts afresh.
        """
        link, terms, left = self.unit.link, [], 1.0
        for gap in count():
            if left < NEGLIGIBLE or gap > self.unit.stale_frames:
                break
            share = left * (link.after_loss_probability if gap else link.arrival_probability)
            jacobian = self.jacobian(self.course(current, flux, [gap])[0], activity)
            terms.append(share * np.kron(jacobian, jacobian))
            left -= share
        frames = np.arange(1.0, len(terms) + 1)
        return brentq(lambda rate: spectral_radius(np.tensordot(rate**-frames, terms, 1)) - 1, 0.2, 100, xtol=1e-6)
