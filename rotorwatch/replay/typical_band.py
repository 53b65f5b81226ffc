"""The median of the angle's band, in memory that does not grow with the log."""

import numpy as np

from rotorwatch.devices.frames import Rows
from rotorwatch.devices.machines.unit import Tolerance, Unit

LEAST_DEG, DECADES, BINS_PER_DECADE = 1e-6, 9, 1000


def band_scope(unit: Unit) -> str:
    if not unit.reads_phasors:
        return "noise only"
    return "noise only; see [tolerance]" if unit.tolerance == Tolerance() else "noise and [tolerance]"


class TypicalBand:
    def __init__(self) -> None:
        self._counts = np.zeros(DECADES * BINS_PER_DECADE, int)

    def __call__(self, rows: Rows) -> None:
        bands = rows["delta_band_deg"][np.isfinite(rows["delta_band_deg"])]
        bins = np.rint(np.log10(np.maximum(bands / LEAST_DEG, 1)) * BINS_PER_DECADE).astype(int)
        self._counts += np.bincount(bins.clip(max=len(self._counts) - 1), minlength=len(self._counts))

    @property
    def median(self) -> float | None:
        below = np.cumsum(self._counts)
        return float(LEAST_DEG * 10 ** (np.searchsorted(below, below[-1] / 2) / BINS_PER_DECADE)) if below[-1] else None
