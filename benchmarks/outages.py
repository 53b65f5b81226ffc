"""Recovery from outages, and load rejections: python -m benchmarks.outages"""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import table
from rotorwatch import Design, design_filter, load_unit
from rotorwatch.devices.frames import FREQ
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Tolerance
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.scoring import SETTLING_S, Truth, load_truth
from tests.support.outages import LENGTHS_S, Recovery, cut, cuts, fault_frame, load_rejection, run, worst
from tests.support.recordings import NAMES, SIMULATED, read_frames, replay

# The machine, frames per second, P, Q, and the share of the grid's voltage that the fault leaves.
BENCH_FAULTS = (
    ("kundur-g3", 10, 0.8, 0.2, 0.3),
    ("npcc-g8", 25, 0.9, -0.1, 0.4),
    ("kundur-g1", 30, 0.9, 0.3, 0.05),
    ("ieee14-g1", 120, 0.3, 0.3, 0.1),
)
HEADER = ("first frame (°)", "from 0.25 s (°)", "from 1 s (°)", "angle in its band", "speed in its band")


def faults(designs: dict[str, Design]) -> Iterator[tuple[str, Design, Array, Truth]]:
    for name, design in designs.items():
        yield name, design, read_frames(SIMULATED / name / "pmu.csv"), load_truth(SIMULATED / name / "truth.csv")
    for name, rate, power, reactive, size in BENCH_FAULTS:
        unit = load_unit(SIMULATED / name / "unit.toml")
        unit = replace(unit, pmu=replace(unit.pmu, rate=rate), link=replace(unit.link, arrival_probability=0.95))
        fault = Event(kind="fault", at=2.013, size=size)
        bench = Bench(duration=5.5, power_pu=power, reactive_pu=reactive, event=(fault,))
        yield (
            f"{name} on the bench, {rate}/s",
            design_filter(replace(unit, tolerance=Tolerance())),
            *run(Plant(unit, bench)),
        )


def ending_in_the_fault(design: Design, frames: Array, truth: Truth) -> list[Recovery]:
    rate, fault = design.unit.pmu.rate, fault_frame(frames)
    returns = range(fault, fault + round(0.12 * rate))
    return [cut(design, frames, truth, back - round(length * rate), length) for back in returns for length in LENGTHS_S]


def outages(designs: dict[str, Design]) -> None:
    cases = list(faults(designs))
    for title, choose in (("cut as the fault begins", cuts), ("back during the fault", ending_in_the_fault)):
        rows = []
        for name, *case in cases:
            found = worst(choose(*case))
            rows.append([name, *(f"{error:.2f}" for error in found[:3]), *(f"{share:.0%}" for share in found[3:])])
        table([title, *HEADER], rows)


def rejections(designs: dict[str, Design]) -> None:
    """The worst of no load and house load, with and without a frequency channel."""
    rows = []
    for name, design in designs.items():
        errors: dict[float, list[Array]] = {0.0: [], 0.2: []}
        for house_load in (0.0, 0.05):
            frames, truth = load_rejection(design.unit, house_load)
            blind, settled = frames.copy(), truth["time"] >= SETTLING_S
            blind[:, FREQ] = np.nan
            for loss, found in errors.items():
                kept = np.random.default_rng(0).random(len(frames)) >= loss
                kept[[0, -1]] = True
                for log in (frames, blind):
                    estimates = replay(design, log[kept])
                    angle = wrap_degrees(estimates["delta_deg"] - truth["delta_deg"])
                    found.append(np.abs([angle, estimates["speed_pu"] - truth["speed_pu"]])[:, settled].max(axis=1))
        cells = ("{:.2f} / {:.4f}".format(*np.max(found, axis=0)) for found in errors.values())
        rows.append([name, f"{truth['speed_pu'].max():.2f}", *cells])
    table(["largest error: angle (°) / speed (pu)", "top speed (pu)", "no loss", "20 % loss"], rows)


if __name__ == "__main__":
    all_designs = {
        name: design_filter(replace(load_unit(SIMULATED / name / "unit.toml"), tolerance=Tolerance())) for name in NAMES
    }
    outages(all_designs)
    rejections(all_designs)
