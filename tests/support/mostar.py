"""The excitation tests of ALSETLab/Mostar, whose field voltage was measured."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rotorwatch import Design, replay_log
from rotorwatch.devices.frames import EFD_IN, TIME
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.replay.log import Log
from tests.support.recordings import FIELD, ROOT

FOLDER, UNIT_FILE = FIELD / "mostar", ROOT / "examples/mostar.toml"
MEAN_S = 0.5


class Agreement(NamedTuple):
    means: int
    correlation: float
    scale: float
    measured_range: float


def field_agreement(design: Design, path: Path) -> Agreement:
    """Over the whole log, start included. The replay is not given the column of the field voltage."""
    estimates = replay_log(design, path)
    log = Log(path, design.unit, LogMapping(efd="SFS_Meas_UfRel", efd_base=1))
    frames = np.concatenate([packets.frames for packets in log])
    both = np.stack([estimates.efd_pu, np.interp(estimates.time, frames[:, TIME], frames[:, EFD_IN])])
    size = round(MEAN_S * design.unit.pmu.rate)
    estimated, measured = both[:, : both.shape[1] // size * size].reshape(2, -1, size).mean(axis=2)
    correlation = np.corrcoef(estimated, measured)[0, 1]
    return Agreement(len(measured), correlation, estimated.mean() / measured.mean(), np.ptp(measured))
