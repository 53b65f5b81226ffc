"""Better estimates in hindsight: a Kalman smoother over the filter's rows, on the same model and noise levels."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.frames import ESTIMATE_ROW, MEASURED, Rows, joined
from rotorwatch.devices.machines.linearised import Linearised
from rotorwatch.devices.machines.models import DELTA, ED1, EFD, EQ1, IQ, PSI_KD, PSI_KQ, SPEED, STATES, TM
from rotorwatch.devices.machines.saturation import eq1_shortfall
from rotorwatch.devices.machines.steady import Phasors, felt, field_voltage
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.errors import InputError
from rotorwatch.replay.kalman import System, smooth
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.engine.kernels.screening import RECOVERY, RESTART

MARGIN_S = 20.0  # a block sees this far past its ends, by when the q axis has forgotten where it began
MARGINS_PER_BLOCK = 6
SHORTEST_S = 2.0  # less data says less about the angle than the steady state that the filter starts from
PASSES = 2  # the second is linearised about the first one's angle
# How far each state may be from a run's first row. The data hardly tell an early error of the angle from one of E′d,
# so these two stay near the filter's start; left free, they would invent a transient.
PRIOR = np.array([0.002, 0.01, 0.1, 0.01, 0.02, 0.002, 0.002, 0.3])


def require_smoothable(unit: Unit, wait: float | None = None) -> None:
    if not unit.reads_phasors:
        raise InputError(f"{unit.name}: smoothing needs phasors, and the infinite-bus model has none; leave it out")
    if wait is not None and wait < unit.link.max_delay_s:
        raise InputError(
            f"a wait of {wait:g} s would hide late frames from the smoother; "
            f"give a wait of at least link.max_delay_s = {unit.link.max_delay_s:g}"
        )


def smoothed(design: FilterDesign, rows: Iterable[Rows]) -> Iterator[Rows]:
    """One unit's rows, filtered with the full wait, with their states smoothed. How they are cut does not matter."""
    require_smoothable(design.unit)
    return _in_blocks(_Smoother(design), design.unit, rows)


def _in_blocks(smoother: "_Smoother", unit: Unit, tables: Iterable[Rows]) -> Iterator[Rows]:
    margin = math.ceil((MARGIN_S + unit.link.stale_after_s) * unit.pmu.rate)
    block, held, done = MARGINS_PER_BLOCK * margin, np.zeros(0, ESTIMATE_ROW), 0
    for rows in tables:
        held = joined(held, np.ascontiguousarray(rows))
        while len(held) >= done + block + margin:
            yield smoother(held[: done + block + margin])[done : done + block]
            held, done = held[done + block - margin :], margin
    if len(held) > done:
        yield smoother(held)[done:]


def _runs(rows: Rows, rate: float) -> Iterator[slice]:
    """From the first to the last measured frame of each stretch that the filter followed without a break."""
    breaks = (np.abs(np.diff(rows["time"]) * rate - 1) > 0.01) | np.isin(rows["reason"][1:], (RESTART, RECOVERY))
    run = np.cumsum(np.append(False, breaks) | ~np.isfinite(rows["delta_deg"]))
    measured = np.flatnonzero((rows["status"] == MEASURED) & np.isfinite(rows["delta_deg"]))
    for frames in np.split(measured, np.flatnonzero(np.diff(run[measured])) + 1):
        if len(frames) > SHORTEST_S * rate:
            yield slice(frames[0], frames[-1] + 1)


def _bridged(values: NDArray[Any], seen: NDArray[np.bool_]) -> NDArray[Any]:
    return np.asarray(np.interp(np.arange(len(seen)), np.flatnonzero(seen), values[seen]))


def _step_variance(drive: Array, seen: NDArray[np.bool_]) -> Array:
    """Switching makes the drive step at an unknown instant between two measured frames, where the model has a ramp."""
    spans = np.diff(np.flatnonzero(seen))
    slopes = np.pad(np.diff(drive[seen], axis=0) / spans[:, None], ((1, 1), (0, 0)))
    bends = np.abs(np.diff(slopes, axis=0))
    # A step is the part of the change that neither neighbour's slope explains.
    steps = np.minimum.reduce([bends[:-1], bends[1:], np.abs(slopes[1:-1])]) * spans[:, None]
    return np.repeat(steps**2 * spans[:, None] / 12, spans, axis=0)


class _Smoother:
    def __init__(self, design: FilterDesign) -> None:
        self._unit, self._model = design.unit, Linearised(design.unit)
        self._machine, self._used = self._model.machine, list(self._model.machine.states)

    def __call__(self, rows: Rows) -> Rows:
        rows = joined(rows)
        for run in _runs(rows, self._unit.pmu.rate):
            self._smooth(rows[run])
        return rows

    def _smooth(self, rows: Rows) -> None:
        seen, states = rows["status"] == MEASURED, self._states(rows)
        field = self._field_changes(rows)
        voltage, current = (rows[d].astype(float) + 1j * rows[q] for d, q in (("vd", "vq"), ("id", "iq")))
        states[:, EQ1] -= self._shortfall(voltage, current)
        first, opening = states[0].copy(), felt(self._machine, voltage[0], current[0])
        flux = opening.flux - self._machine.saliency * opening.current.imag
        first[PSI_KD], first[PSI_KQ] = flux.imag, flux.real
        C, dampers = self._machine.state_space()[2], [PSI_KD, PSI_KQ]  # they start so as to give the measured E″
        first[dampers] += np.linalg.lstsq(C[:, dampers], [flux.real, flux.imag] - C @ first)[0]
        for _ in range(PASSES):
            x = smooth(self._system(first, states, _bridged(voltage, seen), _bridged(current, seen), seen, field))
            turn = np.exp(1j * (states[:, DELTA] - x[:, DELTA]))
            voltage, current, states[:, self._used] = voltage * turn, current * turn, x
        voltage, current = _bridged(voltage, seen), _bridged(current, seen)
        rows["vd"], rows["vq"], rows["id"], rows["iq"] = voltage.real, voltage.imag, current.real, current.imag
        rows["delta_deg"] = wrap_degrees(np.degrees(states[:, DELTA]))
        rows["load_angle_deg"] = np.degrees(np.arctan2(voltage.real, voltage.imag))
        rows["speed_pu"], rows["tm_pu"] = 1 + states[:, SPEED], states[:, TM]
        rows["eq1_pu"], rows["ed1_pu"] = states[:, EQ1] + self._shortfall(voltage, current), states[:, ED1]
        rows["efd_pu"] = field_voltage(self._machine, states)

    def _shortfall(self, voltage: Phasors, current: Phasors) -> Array:
        inner = felt(self._machine, voltage, current)
        return np.asarray(eq1_shortfall(self._machine.air_gap, inner.share, inner.current.real))

    def _states(self, rows: Rows) -> Array:
        """The filter's, but for the dampers, which the rows do not hold."""
        states, eq1 = np.zeros((len(rows), STATES)), rows["eq1_pu"]
        states[:, DELTA], states[:, SPEED] = np.unwrap(np.radians(rows["delta_deg"])), rows["speed_pu"] - 1
        states[:, TM], states[:, EQ1], states[:, ED1] = rows["tm_pu"], eq1, rows["ed1_pu"]
        states[:, EFD] = rows["efd_pu"] - self._machine.field_saturation(eq1) * eq1
        return states

    def _field_changes(self, rows: Rows) -> Array:
        """Those of the measured field voltage."""
        seen = (rows["status"] == MEASURED) & np.isfinite(rows["field"])
        if not (self._unit.pmu.field_voltage and seen.any()):
            return np.zeros(len(rows) - 1)
        return np.diff(_bridged(rows["field"], seen))

    def _system(
        self, first: Array, states: Array, voltage: Phasors, current: Phasors, seen: NDArray[np.bool_], field: Array
    ) -> System:
        """The model, linear in the angle's distance from that of `states`, in whose frame the phasors are."""
        (F, gamma0, gamma1, C), machine, angle = self._model.sampled, self._machine, states[:, [DELTA]]
        inner = felt(machine, voltage, current)
        current, flux, torque = inner.current, inner.flux, _bridged(inner.torque, seen)
        drive, saturated = inner._replace(torque=torque).drive(), inner.saturation * flux
        # A bridged drive is in the rotor's frame already, and does not turn with the angle.
        slope = np.column_stack([0 * torque, current.imag, -current.real, -saturated.real, saturated.imag])
        slope *= seen[:, None]
        offset, before, after = drive - slope * angle, slope[:-1] @ gamma0.T, slope[1:] @ gamma1.T

        A, b = np.tile(F, (len(seen), 1, 1)), np.zeros((len(seen), len(F)))
        A[1:, :, DELTA] += before
        b[1:] = offset[:-1] @ gamma0.T + offset[1:] @ gamma1.T + np.outer(field, F[-1] + F[:, -1]) / 2
        # Only Te reaches δ, and it needs no turn, so the new angle is known before the new drive is turned by it.
        A[1:] += after[:, :, None] * F[DELTA]
        b[1:] += after * b[1:, [DELTA]]

        Q, held = np.tile(self._model.noise @ self._model.noise.T, (len(seen), 1, 1)), (gamma0 + gamma1).T[: IQ + 1]
        Q[1:] += np.tensordot(_step_variance(drive[:, : IQ + 1], seen), held[:, :, None] * held[:, None, :], 1)
        b[0], Q[0] = first[self._used], np.diag(PRIOR[self._used] ** 2)

        turn = np.column_stack([flux.imag + machine.saliency * current.real, -flux.real])
        H = np.tile(C, (len(seen), 1, 1))
        H[:, :, DELTA] -= turn
        y = np.column_stack([flux.real - machine.saliency * current.imag, flux.imag]) - turn * angle
        return System(A, b, Q, H, np.where(seen[:, None], y, np.nan), self._model.sigma**2)
