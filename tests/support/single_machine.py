"""The fault that both ANDES and our simulator run."""

import numpy as np

from rotorwatch import load_unit
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from tests.support.recordings import ROOT, SIMULATED

SAVED = ROOT / "tests/data/other/single-machine.csv"
UNIT = load_unit(SIMULATED / "kundur-g3/unit.toml")
FAULT = Event(kind="fault", at=0.505, length=0.15, size=0.1)  # both edges fall between the plant's steps
BENCH = Bench(duration=5.0, noise=False, event=(FAULT,))


def differences(theirs):
    """The RMS difference of each quantity."""
    plant = Plant(UNIT, BENCH)
    ours = [plant.step()[1] for _ in range(plant.frames)]
    return {key: float(np.sqrt(np.mean((values - [row[key] for row in ours]) ** 2))) for key, values in theirs.items()}
