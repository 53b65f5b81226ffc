"""What the filter's linear form costs on GENTPF, GENTPJ and GENQEC: python -m benchmarks.air_gap_models

The truth is the simulator's, which solves the full equations at every step.
"""

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import table
from rotorwatch import Design, design_filter
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance
from rotorwatch.devices.quantities import wrap_degrees
from tests.support import calibration_cases as cases
from tests.support.outages import run
from tests.support.planning_machines import AIR_GAP_MODELS, HYDRO, STEAM, planning_unit
from tests.support.recordings import replay
from tests.support.stability_cases import events_of

RATE, AT, SECONDS, SHEETS = 60, 3.005, 7.0, 5
MACHINES = {"round": (STEAM, "genrou"), "salient": (HYDRO, "gensal")}
# (voltage, P, Q, the share of the grid's voltage that the fault leaves)
FAULTS = ((1.0, 0.8, 0.2, 0.3), (1.05, 0.8, 0.4, 0.1), (0.95, 0.6, -0.15, 0.5))


def through_faults(design: Design, usual: Design) -> list[object]:
    """The worst of the faults. `usual` is the design for the same constants as GENROU or GENSAL."""
    exact, found, misfits = cases.with_gains_of(design, replace(design.unit, tolerance=Tolerance())), [], 0
    sheets = [cases.data_sheet(np.random.default_rng(seed), design.unit) for seed in range(SHEETS)]
    for voltage, power, reactive, size in FAULTS:
        fault = Event(kind="fault", at=AT, size=size)
        bench = Bench(duration=SECONDS, voltage_pu=voltage, power_pu=power, reactive_pu=reactive, event=(fault,))
        frames, truth = run(Plant(design.unit, bench))
        rows, after = replay(exact, frames), truth["time"] > AT
        error, misread = (
            np.abs(wrap_degrees(each["delta_deg"] - truth["delta_deg"]))[after]
            for each in (rows, replay(usual, frames))
        )
        flux = (rows["eq1_pu"] - truth["eq1_pu"])[after]
        outside = np.mean(error > rows["delta_band_deg"][after])
        speed_outside = np.mean((np.abs(rows["speed_pu"] - truth["speed_pu"]) > rows["speed_band_pu"])[after])
        found.append([*np.sqrt(np.mean(np.square([error, flux, misread]), 1)), error.max(), outside, speed_outside])
        for each in (exact, *(cases.with_gains_of(design, sheet) for sheet in sheets)):
            misfits += len(events_of(each, frames, "misfit")[1])
    angle, flux, misread, largest, *outside = np.max(found, axis=0).tolist()
    return [angle, largest, flux, *(f"{1 - share:.0%}" for share in outside), misfits, misread]


def calibration(design: Design, seed: int) -> list[object]:
    random, true = np.random.default_rng(seed), design.unit
    *events, check = cases.random_events(random, true, 12.0)
    sheet = replace(cases.data_sheet(random, true), tolerance=DATA_SHEET)
    result = cases.calibrated(sheet, [frames for frames, _ in events])
    before, after = (cases.figures(cases.with_gains_of(design, unit), *check) for unit in (sheet, result.after))
    within = cases.within_their_widths(result, true.machine)
    return [before.rmse, *after, f"{sum(within)} of {len(within)}"]


def main() -> None:
    faults, calibrations = [], []
    for rotor, (constants, usual) in MACHINES.items():
        designs = {model: design_filter(planning_unit(model, constants, RATE)) for model in (usual, *AIR_GAP_MODELS)}
        faults += [[rotor, model, *through_faults(design, designs[usual])] for model, design in designs.items()]
        for model in AIR_GAP_MODELS:
            calibrations.append([rotor, model, *calibration(designs[model], 100 + len(calibrations))])
    errors = ("angle: RMSE (°)", "largest (°)", "E′q: RMSE", "angle in its band", "speed in its band", "false misfits")
    table(("rotor", "model", *errors, "taken for GENROU or GENSAL: RMSE (°)"), faults)
    results = ("calibrated: RMSE (°)", "truth in the band", "median band (°)", "constants within ±")
    table(("rotor", "model", "data sheet: RMSE (°)", *results), calibrations)


if __name__ == "__main__":
    main()
