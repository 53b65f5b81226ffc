"""Who is blamed for a swing, in random grids and in the recordings: python -m benchmarks.oscillations [GRIDS]"""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain
from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import table
from rotorwatch import design_filter, load_unit
from rotorwatch.devices.machines.unit import DATA_SHEET
from rotorwatch.replay.log import Log
from tests.support.recordings import FIELD, NAMES, SIMULATED
from tests.support.swings import DOORS, forced, oscillations, plant_frames, random_grid, sine

SHEET = ("H", "xd", "xq", "xd1", "xq1", "xd2", "Td10", "Tq10", "Td20", "Tq20")
ANSWERS = ("governor", "exciter", "outside", "unknown", "ringdown", "no event")


def data_sheet(design, random):
    """The design with ten constants 10 to 20 % off. It keeps its gains, on which the finding does not depend."""
    while True:
        errors = 1 + random.choice([-1, 1], len(SHEET)) * random.uniform(0.1, 0.2, len(SHEET))
        wrong = {key: getattr(design.unit.machine, key) * error for key, error in zip(SHEET, errors, strict=True)}
        try:
            unit = replace(design.unit, machine=replace(design.unit.machine, **wrong), tolerance=DATA_SHEET)
        except ValueError:  # no machine has such constants
            continue
        return SimpleNamespace(unit=unit, gain=design.gain, schedule=design.schedule)


def answer(events) -> str:
    """Any blame counts, and otherwise the last event."""
    said = ["ringdown" if event.details["modes"] else event.details["source"] for event in events]
    return next((each for each in said if each in DOORS), said[-1] if said else "no event")


def grid_cases(designs, count: int) -> Iterator[tuple]:
    """(what was done, the design, its frames, the forced frequency, the grid's modes)."""
    random = np.random.default_rng(1)
    for seed in range(count):
        rate = designs[seed % len(designs)].unit.pmu.rate
        alike = [design for design in designs if design.unit.pmu.rate == rate]
        chosen = [alike[k] for k in random.integers(len(alike), size=random.integers(2, 5))]
        grid, sheets = random_grid([each.unit for each in chosen], random), [data_sheet(d, random) for d in chosen]
        modes = [mode for mode in grid.modes() if 0.2 < mode[0] < 2]
        for door in DOORS:
            # Half of the forcings meet the least damped mode.
            hertz = modes[0][0] if random.random() < 0.5 else 0.2 * 10 ** random.random()
            size = 0.01 * 8 ** random.random()
            for k, frames in enumerate(forced(grid, 0, door, hertz, size, sine(rate, 60, hertz), seed)):
                yield f"forced {door}" if k == 0 and door != "load" else "bystander", sheets[k], frames, hertz, modes
        pulse = 1.0 * (np.abs(np.arange(round(40 * rate)) / rate - 10) < 0.06)
        for sheet, frames in zip(sheets, grid.frames(0, "load", pulse, seed), strict=True):
            yield "ringdown", sheet, frames, None, modes
        door = DOORS[seed % len(DOORS)]
        noise = random.standard_normal(round(600 * rate)) * (0.004 if door == "load" else 0.002) * np.sqrt(rate)
        noise *= {"governor": 2, "exciter": 0.5, "load": 0.5}[door]
        for sheet, frames in zip(sheets, grid.frames(0, door, noise, seed), strict=True):
            yield "ten minutes of ambient noise", sheet, frames, None, modes


def plant_cases(designs) -> Iterator[tuple]:
    random = np.random.default_rng(2)
    for k, hertz in enumerate((0.2, 0.45, 0.8, 1.1, 1.5, 2.0)):
        for door, size in (("governor", 0.1 + 0.1 * (hertz > 1)), ("exciter", 0.05)):
            design = designs[k % len(designs)]
            frames = plant_frames(design.unit, door, hertz, size, 40 if hertz < 0.3 else 28)
            yield f"the rig's plant, forced {door}", data_sheet(design, random), frames, hertz, []


def simulated(cases) -> None:
    counts, hertz_errors, damping_errors, split = defaultdict(Counter), [], [], 0
    for seed, (label, design, frames, hertz, modes) in enumerate(cases):
        events = oscillations(design, frames, 0.2 * (seed % 2), seed)
        counts[label][answer(events)] += 1
        lasting = [event for event in events if not event.details["modes"]]
        if hertz and lasting:
            hertz_errors.append(abs(lasting[-1].details["frequency_hz"] / hertz - 1))
            split += len(lasting) > 1
        if label == "ringdown" and answer(events) == "ringdown":
            true = min(modes, key=lambda mode: abs(mode[0] - events[-1].details["frequency_hz"]))
            damping_errors.append(abs(events[-1].details["damping_ratio"] / true[1] - 1))
    table(["what was done", *ANSWERS], [[label, *(count[a] for a in ANSWERS)] for label, count in counts.items()])
    print(f"Forced swings: the frequency is within {max(hertz_errors):.1%}, and {split} are in more than one event.")
    median, most = np.quantile(damping_errors, [0.5, 0.95])
    print(f"Ringdowns: the damping ratio is off by {median:.0%} of itself in the median, and {most:.0%} at p95.\n")


def recordings() -> Iterator[tuple]:
    """(unit file, log, Hz, source)."""
    incidents, contest = FIELD.parent / "incidents", FIELD / "contest-2634"
    for name in ("steam-a", "steam-b", "steam-c", "steam-d"):
        for case in ("governor-0.65", "exciter-1.1"):
            key = json.loads((incidents / case / "answers.json").read_text())["units"][name]
            yield incidents / f"{name}-datasheet.toml", incidents / case / f"{name}.csv", *key.values()
    for case, key in json.loads((contest / "answers.json").read_text()).items():
        yield contest / "unit.toml", contest / f"case-{case}.csv", *key.values()
    for name in ("isone-gen-a", "isone-gen-b"):
        yield FIELD / name / "unit.toml", FIELD / name / "pmu.csv", 1.13, "not known"


def recorded() -> None:
    designs, rows = {}, []
    for unit, log, hertz, source in recordings():
        design = designs[unit] = designs.get(unit) or design_filter(load_unit(unit))
        frames = np.concatenate([packets.frames for packets in Log(log, design.unit)])
        (event,), lossy = oscillations(design, frames), [oscillations(design, frames, 0.2, seed) for seed in range(10)]
        keys, same = event.details, sum(answer(each) == answer([event]) and len(each) == 1 for each in lossy)
        found = [keys["frequency_hz"], keys["size_mw"], keys["source"], event.raised - event.start, same]
        rows.append([f"{log.parent.name}/{log.stem}", hertz, source, *found])
    table(["log", "Hz", "source", "found: Hz", "MW", "source", "raised after (s)", "the same in 10 lossy runs"], rows)


def main() -> None:
    designs = [design_filter(load_unit(SIMULATED / name / "unit.toml")) for name in NAMES]
    simulated(chain(plant_cases(designs), grid_cases(designs, int(sys.argv[1]) if sys.argv[1:] else 24)))
    if FIELD.exists():
        recorded()


if __name__ == "__main__":
    main()
