"""Recordings with one row for each frame, lost or not, so that any two filters can be compared on them."""

from typing import NamedTuple

import numpy as np

from rotorwatch import Design
from rotorwatch.devices.frames import TIME
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.scoring import SETTLING_S, Truth, load_truth
from rotorwatch.rig.faults import Faults, FaultyLink
from tests.support.recordings import SIMULATED, read_frames


class Run(NamedTuple):
    design: Design
    frames: Array  # one for each row of the truth, with NaN where it was lost
    truth: Truth
    process_noise: bool = True


def recording(name: str) -> tuple[Array, Array, Truth]:
    """(every frame, those of the lossy link, the truth)."""
    frames, lossy = (read_frames(SIMULATED / name / log) for log in ("pmu.csv", "pmu-lossy.csv"))
    return frames, only(frames, lossy[:, TIME]), load_truth(SIMULATED / name / "truth.csv")


def only(frames: Array, times: Array) -> Array:
    """The first and last frames always arrive, so that every filter covers the same span."""
    frames = frames.copy()
    frames[1:-1][~np.isin(frames[1:-1, TIME], times)] = np.nan
    return frames


def through(run: Run, faults: Faults) -> Run:
    link: FaultyLink[float] = FaultyLink(faults)
    for time in run.frames[:, TIME].tolist():
        link.send(time, time)
    return run._replace(frames=only(run.frames, np.array([time for _, time in link.arrived(np.inf)])))


def rmse(angle_deg: Array, speed: Array, truth: Truth) -> Array:
    """A missing estimate makes it NaN: no filter may skip a frame."""
    errors = np.array([wrap_degrees(angle_deg - truth["delta_deg"]), 1e6 * (speed - truth["speed_pu"])])
    return np.sqrt(np.mean(errors[:, truth["time"] >= truth["time"][0] + SETTLING_S - 1e-3] ** 2, axis=1))
