"""The saved results of ANDES and TOPS, and our errors on them."""

import numpy as np

from rotorwatch import load_unit
from rotorwatch.devices.frames import PHASOR_KEYS, QUANTITIES, frame_table
from rotorwatch.devices.importers.dyr import read_dyr
from rotorwatch.devices.importers.raw import read_raw
from rotorwatch.devices.importers.units import Options, import_unit
from tests.support.recordings import ROOT, replay, rmse

OTHER = ROOT / "tests/data/other"
RATE, END = 50, 6.0


def unit_of(model, high_side=True):
    if model == "two-axis":
        return load_unit(OTHER / "two-axis.toml")
    record = read_dyr(OTHER / f"{model}.dyr")[0]
    return import_unit(record, read_raw(OTHER / "case.raw"), Options(50, RATE, high_side)).unit


def load_result(model):
    columns = np.genfromtxt(OTHER / f"{model}.csv", delimiter=",", names=True)
    return {name: columns[name] for name in columns.dtype.names}


def errors(design, result):
    rows = replay(design, frame_table(**{key: result[key] for key in ("time", *PHASOR_KEYS)}))
    return rmse(rows, {key: result[key] for key in ("time", *QUANTITIES) if key in result}, RATE)
