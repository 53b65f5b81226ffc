"""Prints the tables of docs/verification.md."""

from types import SimpleNamespace

import msgspec
import numpy as np
from msgspec.structs import replace

from benchmarks.outages import outages, rejections
from benchmarks.stability import stability
from benchmarks.tables import table
from rotorwatch import Design, design_filter, load_unit
from rotorwatch.design.lipschitz_lmi import solve_lipschitz
from rotorwatch.design.theorem6 import generator_plant
from rotorwatch.devices.machines.unit import Tolerance
from rotorwatch.replay.scoring import load_truth
from rotorwatch.replay.smoother import smoothed
from tests.support import monte_carlo
from tests.support.recordings import (
    CASES,
    FIELD,
    NAMES,
    ROOT,
    SIMULATED,
    band_coverage,
    field_figures,
    read_frames,
    recording_errors,
    replay,
    rmse,
)
from tests.support.spikes import with_spikes
from tests.support.steady_gain import altered
from tests.support.thesis_cases import CASES as THESIS_CASES
from tests.support.thesis_cases import EXAMPLE_5, EXAMPLE_6, run_case

RUNS = 100


def accuracy(designs: dict[str, Design]) -> None:
    rows = []
    for name, design in designs.items():
        errors = [recording_errors(design, name, case)[0] for case in CASES]
        rows.append([name, *(f"{error['delta_deg']:.3g} / {error['speed_pu'] * 1e6:.3g}" for error in errors)])
    table(["angle (°) / speed (10⁻⁶ pu)", *CASES], rows)


def bands_and_smoother(designs: dict[str, Design]) -> None:
    rows = []
    for name, design in designs.items():
        truth, rate = load_truth(SIMULATED / name / "truth.csv"), design.unit.pmu.rate
        for case in ("clean", "lossy"):
            estimates = replay(design, SIMULATED / name / CASES[case][0])
            smooth = np.concatenate(list(smoothed(design, [estimates.copy()])))
            before, after = rmse(estimates, truth, rate), rmse(smooth, truth, rate)
            shares = [f"{share:.1%}" for share in band_coverage(estimates, name)]
            rows.append(
                [name, case, *shares, *(f"{after[key] / before[key]:.2f}" for key in ("delta_deg", "speed_pu"))]
            )
    table(
        [
            "recording",
            "link",
            "angle in its band",
            "speed in its band",
            "angle, smoothed / filtered",
            "speed, smoothed / filtered",
        ],
        rows,
    )


def wrong_xq(designs: dict[str, Design]) -> None:
    rows = []
    for name, design in designs.items():
        machine = msgspec.structs.replace(design.unit.machine, xq=1.1 * design.unit.machine.xq)
        wrong = altered(design, msgspec.structs.replace(design.unit, machine=machine))
        errors = rmse(
            replay(wrong, SIMULATED / name / "pmu.csv"),
            load_truth(SIMULATED / name / "truth.csv"),
            design.unit.pmu.rate,
        )
        rows.append([name, errors["delta_deg"]])
    table(["recording", "angle RMSE with xq 10 % high (°)"], rows)


def spikes(designs: dict[str, Design]) -> None:
    rows = []
    for name, design in designs.items():
        frames, truth = read_frames(SIMULATED / name / "pmu.csv"), load_truth(SIMULATED / name / "truth.csv")
        logs = [frames, *(with_spikes(frames, seed) for seed in range(300))]
        clean, *spiked = (rmse(replay(design, log), truth, design.unit.pmu.rate)["delta_deg"] for log in logs)
        ratios = np.array(spiked) / clean
        rows.append([name, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", (ratios > 1.5).sum()])
    table(["recording", "median", "worst", "runs of 300 above 1.5"], rows)


def field() -> None:
    rows = []
    for name in ("isone-gen-a", "isone-gen-b"):
        offset, peak = field_figures(design_filter(load_unit(FIELD / name / "unit.toml")), FIELD / name / "pmu.csv")
        rows.append([name, offset * 1e3, f"{peak:.3f}"])
    table(["recording", "mean speed − mean frequency (mHz)", "spectral peak (Hz)"], rows)


def thesis(design: Design) -> None:
    plant = generator_plant(design.unit)
    gains = {"ours": design.gain, "L = 0": np.zeros((3, 1)), "least μ": solve_lipschitz(plant).gain}
    gains["published"] = np.array([[0.0057], [0.0048], [0.0085]])
    rows = [["L", *(", ".join(f"{value:.4f}" for value in gain[:, 0]) for gain in gains.values())]]
    rows.append(["certified μ", *(solve_lipschitz(plant, gain).mu for gain in gains.values())])
    for case, (_, _, noisy, _) in THESIS_CASES.items():
        rows.append([f"angle RMSE (°), {case}"])
        for gain in gains.values():
            (frames, truth), link = run_case(design.unit, case, 100 if noisy else 10)
            estimates = replay(SimpleNamespace(unit=design.unit, gain=gain), frames, link=link)
            rows[-1].append(rmse(estimates, truth, design.unit.pmu.rate)["delta_deg"])
    table(["", *gains], rows)


def attenuation(designs: dict[str, Design], case_study: Design) -> None:
    rows = [[name, design.figures["mu"], monte_carlo.aligned_gain(design, RUNS)] for name, design in designs.items()]
    for name, plant in (("Example 5", EXAMPLE_5), ("Example 6", EXAMPLE_6)):
        result = solve_lipschitz(plant)
        rows.append([name, result.mu, monte_carlo.example_gain(plant, result.gain, RUNS)])
    measured = monte_carlo.euler_generator_gain(case_study.unit, case_study.gain, RUNS)
    table(
        ["plant", "certified μ", f"largest of {RUNS} runs"],
        [*rows, ["thesis generator", case_study.figures["mu"], measured]],
    )


def main() -> None:
    designs = {
        name: design_filter(replace(load_unit(SIMULATED / name / "unit.toml"), tolerance=Tolerance())) for name in NAMES
    }
    case_study = design_filter(load_unit(ROOT / "examples/thesis-generator.toml"))
    accuracy(designs)
    bands_and_smoother(designs)
    wrong_xq(designs)
    spikes(designs)
    outages(designs)
    rejections(designs)
    if FIELD.exists():
        field()
    thesis(case_study)
    attenuation(designs, case_study)
    stability()


if __name__ == "__main__":
    main()
