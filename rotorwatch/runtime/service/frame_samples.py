"""A few consecutive frames of each unit, taken now and then to be held against its unit file."""

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.quantities import Array

SAMPLE_FRAMES = 60
REVIEWS_PER_SAMPLE = 60


class FrameSamples:
    def __init__(self, units: int) -> None:
        self._frames = np.zeros((units, SAMPLE_FRAMES, len(Frame._fields)))
        self._counts = np.zeros(units, np.int64)
        self._reviews_left = [0] * units  # until the next sample is begun; 0 while one is being taken

    def add(self, index: int, frame: Frame) -> None:
        if (count := self._counts[index]) < SAMPLE_FRAMES:
            self._frames[index, count], self._counts[index] = frame, count + 1

    def add_table(self, frames: Array, owners: NDArray[np.int64]) -> None:
        if len(rows := np.flatnonzero(self._counts[owners] < SAMPLE_FRAMES)):
            rows = rows[np.argsort(owners[rows], kind="stable")]
            owners = owners[rows]
            places = self._counts[owners] + np.arange(len(rows)) - np.searchsorted(owners, owners)
            fit = places < SAMPLE_FRAMES
            self._frames[owners[fit], places[fit]] = frames[rows[fit]]
            np.add.at(self._counts, owners[fit], 1)

    def so_far(self, index: int) -> Array:
        return self._frames[index, : self._counts[index]]

    def review(self, index: int) -> Array | None:
        """A sample that has become complete since the unit's last review."""
        if self._reviews_left[index]:
            self._reviews_left[index] -= 1
            if not self._reviews_left[index]:
                self._counts[index] = 0
        elif self._counts[index] == SAMPLE_FRAMES:
            # The units of a fleet begin together, and should not stay together.
            self._reviews_left[index] = REVIEWS_PER_SAMPLE - 1 - index % (REVIEWS_PER_SAMPLE // 4)
            return self.so_far(index)
        return None
