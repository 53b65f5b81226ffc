"""A seeded model of the network between a PMU and the estimator."""

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError


class LossyLink:
    """Loses each packet with probability `loss`, and delays the rest uniformly within `delay` (seconds)."""

    def __init__(self, loss: float = 0.0, delay: tuple[float, float] = (0.0, 0.0), seed: int = 0) -> None:
        if not 0 <= loss < 1:
            raise InputError(f"loss is {loss:g}; give a probability from 0 to below 1, such as 0.2")
        if not 0 <= delay[0] <= delay[1] <= 60:
            raise InputError(f"delay is {delay[0]:g}:{delay[1]:g}; give seconds with 0 ≤ MIN ≤ MAX ≤ 60")
        if seed < 0:
            raise InputError(f"seed is {seed}; give a whole number from 0 up")
        self.loss, self.delay, self.lost = loss, delay, 0
        self._random = np.random.default_rng(seed)

    def carry(self, frames: Array, sent: Array) -> tuple[Array, Array]:
        """The frames that get through and their arrival times, still in the order sent."""
        # Two draws for each packet, so that the outcome does not depend on how a log is cut into chunks.
        fate, lateness = self._random.random((len(frames), 2)).T
        kept = fate >= self.loss
        self.lost += int((~kept).sum())
        low, high = self.delay
        return frames[kept], (sent + low + (high - low) * lateness)[kept]
