"""Simulates the four exports in this folder. Run it with rotorwatch installed: `python make_exports.py`."""

import csv
from datetime import datetime, timedelta
from pathlib import Path

from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.models import Genrou
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Pmu, Unit

RATING = {"rated_mva": 320, "rated_kv": 18, "frequency_hz": 60, "D": 0, "ra": 0.003, "xl": 0.15}
REACTANCES = {"xd": 1.65, "xq": 1.52, "xd1": 0.33, "xq1": 0.55, "xd2": 0.235, "S10": 0.08, "S12": 0.32}
TIMES = {"H": 4.45, "Td10": 7.0, "Tq10": 0.6, "Td20": 0.04, "Tq20": 0.068}
# The machine as it really is. plant.dyr has ten of these constants 10 to 20 % wrong.
TRUE = Unit(name="alder", machine=Genrou(**RATING, **REACTANCES, **TIMES), pmu=Pmu(rate=60)).with_defaults()

# name: (start, P and Q per unit, what happens)
RECORDS = {
    "march": ("2026-03-09 06:41:10", 0.85, 0.2, Event(kind="fault", at=4, length=0.083, size=0.45)),
    "may": ("2026-05-21 17:02:44", 0.7, 0.05, Event(kind="line-trip", at=4)),
    "july": ("2026-07-14 02:15:31", 0.5, 0.1, Event(kind="fault", at=4, length=0.1, size=0.55)),
    "october": ("2026-10-02 13:27:05", 0.8, 0.15, Event(kind="fault", at=4, length=0.1, size=0.35)),
}
COLUMNS = ("V1LPM:Magnitude", "V1LPM:Angle", "I1WPM:Magnitude", "I1WPM:Angle", "Frequency")

for seed, (name, (start, power, reactive, event)) in enumerate(RECORDS.items()):
    plant = Plant(TRUE, Bench(duration=14, seed=seed, power_pu=power, reactive_pu=reactive, event=(event,)))
    with Path(__file__).with_name(f"{name}.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["Timestamp", *(f"ALDER:{column}" for column in COLUMNS)])
        for _ in range(plant.frames):
            frame, _ = plant.step()
            stamp = datetime.fromisoformat(start) + timedelta(milliseconds=round(1e3 * frame.time))
            phasors = 1e3 * frame.v_mag_kv, frame.v_ang_deg, frame.i_mag_a, frame.i_ang_deg, frame.freq_hz
            writer.writerow([f"{stamp:%Y/%m/%d %H:%M:%S.%f}"[:-3], *map(round, phasors, (1, 3, 1, 3, 4))])
