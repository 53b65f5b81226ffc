"""The P–Q plane, per unit: where the machine went, the certified region's image, and the stability limit."""

import numpy as np
from contourpy import contour_generator

from rotorwatch.devices.machines.region import contains, steady_phasors
from rotorwatch.devices.machines.steady import Phasors
from rotorwatch.devices.machines.unit import Unit, phasor_machine, transformer_of

STEP = 0.005
MAX_CELLS = 2500
USUAL_STEP_UP, USUAL_GRID = 0.15, 0.15  # reactances on the machine's rating


def region_outlines(unit: Unit, voltage: float) -> list[Phasors]:
    """Closed lines of P + jQ, round the steady states at `voltage` that are in the region."""
    machine, box = phasor_machine(unit), unit.region
    reach = min(4.0, voltage * float(np.hypot(np.abs(box.id).max(), np.abs(box.iq).max()))) + 2 * STEP
    axis = np.arange(-reach, reach + STEP, STEP)
    inside = contains(box, *steady_phasors(machine, axis[None, 1:-1] + 1j * axis[1:-1, None], voltage))
    lines = contour_generator(axis, axis, np.pad(inside, 1).astype(float)).lines(0.5)
    return [np.asarray(line) @ np.array([1, 1j]) for line in lines]


def grid_reactance(unit: Unit) -> float:
    """From the terminals to a firm voltage. The unit file knows the step-up at most, so this is an assumption."""
    return (transformer_of(unit)[0].imag or USUAL_STEP_UP) + USUAL_GRID


def stability_limit(xd: float, outside: float, voltage: float) -> Phasors:
    """P + jQ at which a round rotor with a fixed field is 90° ahead of the voltage behind the reactance `outside`."""
    centre, radius = (voltage**2 / 2 * (1 / outside + sign / xd) for sign in (-1, 1))
    return np.asarray(1j * centre + radius * np.exp(1j * np.linspace(-np.pi / 2, 0, 60)))


class Visited:
    """The cells of a grid that any frame fell in. The extremes of P and of Q would pair up as points never reached."""

    def __init__(self) -> None:
        self._step = 0.002
        self._cells = [np.zeros(0, complex), np.zeros(0, complex)]

    def add(self, power: np.ndarray, inside: np.ndarray) -> None:
        known = np.isfinite(power)
        groups = zip(self._cells, (power[known & ~inside], power[known & inside]), strict=True)
        self._cells = [self._snapped(np.concatenate(group)) for group in groups]
        while sum(map(len, self._cells)) > MAX_CELLS:
            self._step *= 2
            self._cells = [self._snapped(cells) for cells in self._cells]

    @property
    def cells(self) -> list[Phasors]:
        """Those outside the certified region, and those inside."""
        return self._cells

    def _snapped(self, power: np.ndarray) -> np.ndarray:
        cells = np.round(power / self._step)
        moved = np.diff(cells, prepend=np.nan) != 0  # most frames stay in their cell, and need no sorting
        return np.asarray(np.unique(cells[moved]) * self._step)
