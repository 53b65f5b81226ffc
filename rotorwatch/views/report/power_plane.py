"""The P–Q plane: where the machine went, and the certified region's image in it."""

import numpy as np

from rotorwatch.devices.machines.region import contains, steady_phasors
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array

STEP = 0.005
MAX_CELLS = 20_000


def region_image(unit: Unit, voltage: float) -> list[tuple[float, float, float]]:
    """(Q, least P, greatest P) of strips STEP high whose steady states at `voltage` are in the region."""
    machine, box = phasor_machine(unit), unit.region
    reach = min(4.0, voltage * float(np.hypot(np.abs(box.id).max(), np.abs(box.iq).max())))
    axis = np.arange(-reach, reach + STEP, STEP)
    inside = contains(box, *steady_phasors(machine, axis[None, :] + 1j * axis[:, None], voltage))
    rows, edges = np.nonzero(np.diff(inside, axis=1, prepend=False, append=False))
    strips = np.column_stack([axis[rows[::2]], axis[edges[::2]], axis[edges[1::2] - 1]])
    return [(q, low, high) for q, low, high in strips.round(4).tolist()]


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

    def columns(self) -> dict[str, Array]:
        power = np.concatenate(self._cells)
        return {"p": power.real, "q": power.imag, "outside": 1.0 * (np.arange(len(power)) < len(self._cells[0]))}

    def _snapped(self, power: np.ndarray) -> np.ndarray:
        return np.asarray(np.unique(np.round(power / self._step)) * self._step)
