"""The angle from a data sheet, and calibrated: python -m benchmarks.calibration"""

import time
from pathlib import Path

import numpy as np

from benchmarks.tables import table
from rotorwatch import design_filter, load_unit
from rotorwatch.calibration.procedure import calibrate
from rotorwatch.devices.frames import TIME, V_MAG
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.replay.scoring import load_truth
from tests.support import calibration_cases as cases
from tests.support.recordings import ROOT, read_frames

MORE_UNITS = ROOT.parent / "shared/recordings/calibration"
# (salient, frames per second, loss)
KINDS = ((False, 60, 0.0), (False, 30, 0.2), (True, 60, 0.2))
DRAWS = 5
HEADER = ("data sheet: RMSE (°)", "calibrated: RMSE (°)", "H's error (%)", "truth in the band", "median band (°)")


def recorded(folder: Path) -> list[object]:
    """With designs of their own, as a user would have them."""
    sheet, true = load_unit(folder / "datasheet.toml"), load_unit(folder / "true.toml")
    logs, check = sorted(folder.glob("event-*.csv")), read_frames(folder / "check.csv")
    truth, start = load_truth(folder / "check-truth.csv"), time.process_time()
    after = calibrate(sheet, logs).after
    seconds, design = time.process_time() - start, design_filter(after)
    before, found = (cases.figures(each, check, truth) for each in (design_filter(sheet), design))
    from_true = cases.figures(cases.with_gains_of(design, calibrate(true, logs).after), check, truth)
    inertia = 100 * (after.machine.H / true.machine.H - 1)
    return [folder.name, before.rmse, found.rmse, inertia, found.in_band, found.median_band, from_true.rmse, seconds]


def drawn(salient: bool, rate: float, loss: float) -> list[object]:
    """Medians over machines. They share the gains of one design."""
    rows, within, design = [], [], None
    for seed in range(DRAWS):
        random = np.random.default_rng([seed, salient, int(rate)])
        true = cases.random_unit(random, salient, rate)
        sheet, (*events, check) = cases.data_sheet(random, true), cases.random_events(random, true)
        result = cases.calibrated(sheet, [frames[random.random(len(frames)) >= loss] for frames, _ in events])
        design = design or design_filter(true)
        before, after = (cases.figures(cases.with_gains_of(design, unit), *check) for unit in (sheet, result.after))
        rows.append([before.rmse, after.rmse, 100 * abs(result.after.machine.H / true.machine.H - 1), *after[1:]])
        within += cases.within_their_widths(result, true.machine)
    name = f"{'salient' if salient else 'round'} rotor, {rate}/s, {loss:.0%} lost"
    return [name, *np.median(rows, axis=0).tolist(), max(row[1] for row in rows), f"{sum(within)} of {len(within)}"]


def seconds_for(unit: Unit, copies: int) -> float:
    """Each copy is on another day and has noise of its own, so that none is dropped as a repeat."""
    random, logs = np.random.default_rng(0), []
    for copy in range(copies):
        for path in sorted(cases.STEAM_A.glob("event-*.csv")):
            logs.append(frames := read_frames(path))
            frames[:, TIME] += copy * 1e6
            frames[:, V_MAG] *= 1 + 1e-4 * random.standard_normal(len(frames))
    start = time.process_time()
    cases.calibrated(unit, logs)
    return time.process_time() - start


def main() -> None:
    unit = load_unit(cases.STEAM_A / "datasheet.toml")
    seconds_for(unit, 1)  # compiles
    folders = sorted(MORE_UNITS.iterdir()) if MORE_UNITS.is_dir() else [cases.STEAM_A]
    table(("unit", *HEADER, "from the true constants: RMSE (°)", "CPU (s)"), [recorded(folder) for folder in folders])
    table(("machines", *HEADER, "worst RMSE (°)", "constants within ±"), [drawn(*kind) for kind in KINDS])
    print(f"Ten times the data takes {seconds_for(unit, 10) / seconds_for(unit, 1):.1f} times as long")


if __name__ == "__main__":
    main()
