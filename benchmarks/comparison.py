"""rotorwatch against Kalman filters and the phasor diagram, in one table: python -m benchmarks.comparison"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from msgspec.structs import replace

from benchmarks.sixth_order import RECORDING, sixth_order_unit
from benchmarks.tables import table
from rotorwatch import Unit, design_filter, load_unit
from rotorwatch.devices.frames import I_ANG, I_MAG, PHASOR_KEYS, TIME, V_ANG, V_MAG, frame_table
from rotorwatch.devices.machines.simulator import ANGLE_NOISE_DEG, MAGNITUDE_NOISE
from rotorwatch.devices.quantities import Array
from rotorwatch.replay.scoring import load_truth
from rotorwatch.rig.faults import Burst, Faults
from tests.support.peers import Model, ThesisModel, filterpy_ekf, filterpy_ukf
from tests.support.recordings import NAMES, ROOT, SIMULATED, replay
from tests.support.runs import Run, only, recording, rmse, through
from tests.support.thesis_cases import run_case

FILTERS = ("rotorwatch", "Theorem 6", "FilterPy EKF", "FilterPy UKF", "phasor diagram")
SEEDS = (0, 1)
CONSTANTS = ("H", "xl", "xd", "xq", "xd1", "xq1", "xd2", "Td10", "Tq10", "Td20", "Tq20")
TIE = 1.01


def with_heavy_tails(run: Run, seed: int) -> Run:
    frames, noise = run.frames.copy(), np.random.default_rng(seed).standard_t(2, (2, len(run.frames), 2))
    frames[:, [V_MAG, I_MAG]] *= 1 + MAGNITUDE_NOISE * noise[0]
    frames[:, [V_ANG, I_ANG]] += ANGLE_NOISE_DEG * noise[1]
    return run._replace(frames=frames)


def scaled(unit: Unit, factor: float) -> Unit:
    constants = {key: getattr(unit.machine, key) * factor for key in CONSTANTS}
    return replace(unit, machine=replace(unit.machine, **constants))


def scores(run: Run) -> dict[str, Array]:
    (design, frames, truth, process_noise), unit = run, run.design.unit
    arrived = np.isfinite(frames[:, TIME])
    rows = replay(design, frames[arrived])
    model = Model(unit) if unit.reads_phasors else ThesisModel(unit, process_noise)
    found = {"rotorwatch" if unit.reads_phasors else "Theorem 6": rmse(rows["delta_deg"], rows["speed_pu"], truth)}
    for name, peer in (("FilterPy EKF", filterpy_ekf), ("FilterPy UKF", filterpy_ukf)):
        states = peer(model, frames)
        found[name] = rmse(np.degrees(states[:, 0]), 1 + states[:, 1], truth)
    if isinstance(model, Model):
        flux, current = np.array(model.phasors(frames[arrived]))
        angle = np.angle(flux + (1j * unit.machine.xq - model.windings.impedance) * current, deg=True)
        found["phasor diagram"] = rmse(angle[np.cumsum(arrived) - 1], np.full(len(frames), np.nan), truth)
    return found


def cases() -> Iterator[tuple[str, list[Run]]]:
    clean = {}
    for name in NAMES:
        design, (frames, lossy, truth) = design_filter(load_unit(SIMULATED / name / "unit.toml")), recording(name)
        clean[name] = Run(design, frames, truth)
        yield f"{name}, clean", [clean[name]]
        yield f"{name}, lossy", [Run(design, lossy, truth)]
    draws = list(enumerate(run for run, _ in product(clean.values(), SEEDS)))
    yield "loss 0 %", list(clean.values())
    for loss in (10, 30, 50):
        yield f"loss {loss} %", [through(run, Faults(seed=seed, loss=loss / 100)) for seed, run in draws]
    yield "heavy-tailed noise", [with_heavy_tails(run, seed) for seed, run in draws]

    # These need designs of their own, which are too slow to make for all four machines.
    run, unit = clean["kundur-g3"], clean["kundur-g3"].design.unit
    for_bursts = design_filter(replace(unit, link=replace(unit.link, mean_burst_frames=3)))
    for length, note, design in ((3, "", run.design), (3, ", designed for them", for_bursts), (10, "", run.design)):
        links = [Faults(seed=seed, burst=Burst(enter=0.25 / length, leave=1 / length)) for seed in range(6)]
        yield f"kundur-g3, bursts of {length}{note}", [through(run._replace(design=design), link) for link in links]
    for side, factor in (("high", 1.1), ("low", 0.9)):
        yield f"kundur-g3, constants 10 % {side}", [run._replace(design=design_filter(scaled(unit, factor)))]

    columns = np.genfromtxt(RECORDING, delimiter=",", names=True)
    frames = frame_table(**{key: columns[key] for key in ("time", *PHASOR_KEYS)})
    yield "TOPS, sixth order", [Run(design_filter(sixth_order_unit()), frames, load_truth(RECORDING))]

    design = design_filter(load_unit(ROOT / "examples/thesis-generator.toml"))
    for label, case, duration in (("loss", "loss", 10), ("loss and noise", "all three", 60)):
        (frames, truth), link = run_case(design.unit, case, duration)
        kept, _ = link.carry(frames, frames[:, TIME])
        yield f"thesis generator, {label}", [Run(design, only(frames, kept[:, TIME]), truth, case != "loss")]


def cell(errors: Array, best: Array) -> str:
    shown = [f"{float(f'{error:.3g}'):g}" for error in errors]
    marked = [f"**{text}**" if won else text for text, won in zip(shown, errors <= TIE * best, strict=True)]
    return " / ".join(marked).replace("nan", "–")


def main() -> None:
    rows = []
    for case, runs in cases():
        found = [scores(run) for run in runs]
        pooled = {name: np.sqrt(np.mean([each[name] ** 2 for each in found], axis=0)) for name in found[0]}
        best = np.nanmin(list(pooled.values()), axis=0)
        rows.append([case, *(cell(pooled[name], best) if name in pooled else "" for name in FILTERS)])
    table(["RMSE: angle (°) / speed (10⁻⁶ pu)", *FILTERS], rows)


if __name__ == "__main__":
    main()
