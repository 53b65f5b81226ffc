"""Frames as per-unit phasors at the machine's terminals, and which of them to believe."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, median_filter

from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.unit import Unit, phasor_machine, pmu_bases, transformer_of
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.kernels.aligned import MAX_CURRENT, MAX_VOLTAGE
from rotorwatch.runtime.engine.kernels.screening import DEAD_CURRENT_SQUARE, DEAD_FLUX_SQUARE, LIVELY_STEP

Phasors = NDArray[np.complex128]
Mask = NDArray[np.bool_]

NEIGHBOURS = 7  # a median over so many frames passes over three bad ones in a row
SPIKE_PER_NOISE, LEAST_SPIKE = 7.0, 0.003


def at_the_pmu(unit: Unit, frames: Array) -> tuple[Phasors, Phasors]:
    """(V, I) per unit, with the transformer's shift taken out but not its drop."""
    (kilovolts, amperes), shift = pmu_bases(unit), transformer_of(unit)[1]
    with np.errstate(all="ignore"):
        voltage = frames[:, V_MAG] / kilovolts * np.exp(1j * np.radians(frames[:, V_ANG] - shift))
        current = frames[:, I_MAG] / amperes * np.exp(1j * np.radians(frames[:, I_ANG] - shift))
    return np.asarray(voltage, complex), np.asarray(current, complex)


def behind_subtransient(unit: Unit, voltage: Phasors, current: Phasors) -> Phasors:
    return voltage + _impedance(unit) * current


def _impedance(unit: Unit) -> complex:
    return transformer_of(unit)[0] + complex(phasor_machine(unit).ra, phasor_machine(unit).xd2)


def running(unit: Unit, frames: Array) -> Mask:
    """Frames with possible values, of a machine that is excited and that the PMU can see."""
    voltage, current = at_the_pmu(unit, frames)
    with np.errstate(all="ignore"):
        good = np.isfinite(frames[:, TIME]) & (frames[:, [V_MAG, I_MAG]] >= 0).all(axis=1)
        good &= (np.abs(voltage) <= MAX_VOLTAGE) & (np.abs(current) <= MAX_CURRENT)
        good &= np.abs(behind_subtransient(unit, voltage, current)) ** 2 > DEAD_FLUX_SQUARE
        if unit.transformer:
            good &= np.abs(current) ** 2 > DEAD_CURRENT_SQUARE
    return np.asarray(good)


def frozen(unit: Unit, frames: Array) -> Mask:
    """Repeats of the frame before. A noise-free simulator repeats itself too, but never straight after a change."""
    steps = np.abs(np.diff(behind_subtransient(unit, *at_the_pmu(unit, frames)), prepend=np.nan))
    last_change = np.maximum.accumulate(np.where(steps == 0, 0, np.arange(len(steps))))
    return np.asarray((steps == 0) & (steps[last_change] > LIVELY_STEP))


def spikes(unit: Unit, frames: Array) -> Mask:
    """A fault moves V and I together, so that E″ hardly jumps. A spike moves one of them."""
    voltage, current = at_the_pmu(unit, frames)
    flux, spans = behind_subtransient(unit, voltage, current), np.rint(np.diff(frames[:, TIME]) * unit.pmu.rate)
    turning = median_filter(np.angle(flux[1:] * flux[:-1].conj()) / spans, NEIGHBOURS, mode="mirror")
    still = np.exp(-1j * np.append(0, np.cumsum(turning * spans)))

    def jump(phasor: Phasors) -> Array:
        phasor = phasor * still
        real, imaginary = (median_filter(part, NEIGHBOURS, mode="mirror") for part in (phasor.real, phasor.imag))
        return np.asarray(np.abs(phasor - real - 1j * imaginary))

    steps = [np.abs(np.diff(z * still, prepend=z[0])) for z in (voltage, _impedance(unit) * current)]
    size, shared = jump(flux), maximum_filter1d(np.minimum(*steps), NEIGHBOURS)
    return np.asarray(size > max(SPIKE_PER_NOISE * float(np.median(size)), LEAST_SPIKE) + 3 * shared)
