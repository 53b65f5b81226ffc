"""The cost of one frame, against FilterPy's UKF on the same model and recording."""

import numpy as np

from benchmarks.peers import Model, filterpy_ukf
from benchmarks.recordings import SIMULATED, read_frames, replay
from benchmarks.tables import best_time, table
from rotorwatch import design_filter, load_unit
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.scoring import load_truth
from rotorwatch.runtime.engine import Engine

RECORDING = SIMULATED / "kundur-g3"


def main() -> None:
    design, frames = design_filter(load_unit(RECORDING / "unit.toml")), read_frames(RECORDING / "pmu.csv")
    model, truth = Model(design.unit), load_truth(RECORDING / "truth.csv")["delta_deg"]
    engine, laps = Engine([design]), iter([frames + 20 * lap * np.eye(frames.shape[1])[0] for lap in range(200)])
    ours = best_time(lambda: engine.feed(next(laps)), 200) / len(frames)
    assert engine.fates()["accepted"] == 200 * len(frames)
    theirs = best_time(lambda: filterpy_ukf(model, frames), 5) / len(frames)
    angles = replay(design, frames)["delta_deg"], np.degrees(filterpy_ukf(model, frames)[:, 0])
    errors = [float(np.sqrt(np.mean(wrap_degrees(angle - truth) ** 2))) for angle in angles]
    table(
        ["filter", "µs per frame", "times cheaper than the UKF", "angle RMSE (°)"],
        [
            ["rotorwatch, buffer included", ours * 1e6, round(theirs / ours), errors[0]],
            ["FilterPy UKF", theirs * 1e6, 1, errors[1]],
        ],
    )


if __name__ == "__main__":
    main()
