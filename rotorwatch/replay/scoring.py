"""Errors against a simulator's truth."""

import math

import numpy as np

from rotorwatch.devices.frames import QUANTITIES, Rows
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike
from rotorwatch.replay.readers.named_columns import named_columns

SETTLING_S = 2.0

Truth = dict[str, Array]


def load_truth(path: PathLike) -> Truth:
    chunks = list(named_columns(path, ["time"], QUANTITIES))
    if not chunks or len(chunks[0]) == 1 or not len(chunks[0]["time"]):
        raise InputError(f"{path}: needs rows with time and at least one of {', '.join(QUANTITIES)}")
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    order = np.argsort(columns["time"])
    return {name: values[order] for name, values in columns.items()}


class Score:
    """RMSE over the frames that have both an estimate and a truth, from SETTLING_S after the truth begins."""

    def __init__(self, truth: Truth, rate: float) -> None:
        self._truth, self._tolerance = truth, min(0.25 / rate, 2e-3)
        self._sums = {name: np.zeros(2) for name in QUANTITIES if name in truth}

    def __call__(self, rows: Rows) -> None:
        times = self._truth["time"]
        midpoints = (times[1:] + times[:-1]) / 2
        nearest = np.searchsorted(midpoints, rows["time"])
        matched = np.abs(times[nearest] - rows["time"]) <= self._tolerance
        matched &= times[nearest] >= times[0] + SETTLING_S - self._tolerance
        for name, sums in self._sums.items():
            error = rows[name][matched] - self._truth[name][nearest[matched]]
            error = wrap_degrees(error) if name.endswith("_deg") else error
            sums += np.nansum(error**2), np.isfinite(error).sum()

    @property
    def rmse(self) -> dict[str, float]:
        return {name: math.sqrt(total / count) for name, (total, count) in self._sums.items() if count}
