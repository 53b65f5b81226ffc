"""The demo's generator as it really is, and what befalls it."""

from pathlib import Path

import numpy as np
from msgspec.structs import replace

from rotorwatch.devices.frames import TIME
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.replay.scoring import Truth

DATA_SHEET = Path(__file__).with_name("demo.toml")
# Generator 3 of Kundur's two-area system. Only the simulator is told these.
TRUE = {"H": 6.175, "xd": 1.8, "xq": 1.7, "xd1": 0.3, "xq1": 0.55, "xd2": 0.25}
TRUE |= {"Td10": 8.0, "Tq10": 0.4, "Td20": 0.03, "Tq20": 0.05}

PAST = {
    "fault-1": Bench(seed=1, power_pu=0.85, event=(Event(kind="fault", at=3, length=0.08, size=0.4),)),
    "line-trip": Bench(seed=2, power_pu=0.7, reactive_pu=0.05, event=(Event(kind="line-trip", at=3),)),
    "fault-2": Bench(seed=3, power_pu=0.5, reactive_pu=0.1, event=(Event(kind="fault", at=3, size=0.5),)),
}
FAULT, FIELD_LOSS = Event(kind="fault", at=3, length=0.1), Event(kind="loss-of-field", at=11)
INCIDENT = Bench(duration=15, seed=4, event=(FAULT, FIELD_LOSS))


def simulate(sheet: Unit, bench: Bench, epoch: float = 0.0) -> tuple[Array, Truth]:
    """The PMU's frames and the true states, stamped from `epoch` on."""
    reports, truth = Plant(replace(sheet, machine=replace(sheet.machine, **TRUE)), bench).run()
    frames = np.array(reports)
    frames[:, TIME] += epoch
    truth["time"] += epoch
    return frames, truth
