"""Recordings with spikes put in."""

import numpy as np

from rotorwatch.devices.frames import I_ANG, I_MAG, V_ANG, V_MAG
from rotorwatch.devices.quantities import Array


def with_spikes(frames: Array, seed: int, share: float = 0.01) -> Array:
    """Spikes of 10 to 50 % or 10° to 180°, in one channel or in both magnitudes or both angles."""
    random, frames = np.random.default_rng(seed), frames.copy()
    for k in random.choice(len(frames), round(share * len(frames)), replace=False):
        channels = ([V_MAG], [I_MAG], [V_MAG, I_MAG], [V_ANG], [I_ANG], [V_ANG, I_ANG])[random.integers(6)]
        sign = random.choice([-1, 1])
        if channels[0] in (V_MAG, I_MAG):
            frames[k, channels] *= 1 + sign * random.uniform(0.1, 0.5)
        else:
            frames[k, channels] += sign * random.uniform(10, 180)
    return frames
