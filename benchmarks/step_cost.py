"""The cost of one frame, against Kalman filters on the same model and recording. Each is the best of several rounds."""

import time

import numpy as np

from benchmarks.tables import best_time, table
from rotorwatch import design_filter, load_unit
from rotorwatch.devices.frames import I_ANG, MEASURED, TIME, V_ANG
from rotorwatch.runtime.engine.core import Engine
from tests.support.peers import Model, filterpy_ukf, numpy_ekf
from tests.support.recordings import SIMULATED, read_frames

RECORDING, UNITS, ROUNDS = SIMULATED / "kundur-g3", 1000, 20


def main() -> None:
    design, frames = design_filter(load_unit(RECORDING / "unit.toml")), read_frames(RECORDING / "pmu.csv")
    model, owners, single, fleet = (
        Model(design.unit),
        np.arange(UNITS),
        Engine([design]),
        Engine([design] * UNITS, wait=0),
    )
    laps = iter([frames + 20 * lap * np.eye(frames.shape[1])[TIME] for lap in range(20 * ROUNDS)])
    rounds = []
    for part in np.split(frames[: 40 * ROUNDS], ROUNDS):
        whole_path = []
        for frame in part:
            batch = np.tile(frame, (UNITS, 1))
            batch[:, [V_ANG, I_ANG]] += 37.0 * owners[:, None]
            start = time.perf_counter()
            rows = fleet.feed(batch, owners=owners)
            whole_path.append(time.perf_counter() - start)
            assert (rows["status"] == MEASURED).sum() == UNITS
        rounds.append(
            (
                min(whole_path) / UNITS,
                best_time(lambda: single.feed(next(laps)), 20) / len(frames),
                best_time(lambda: numpy_ekf(model, frames[:200]), 10) / 200,
                best_time(lambda: filterpy_ukf(model, frames[:50]), 5) / 50,
            )
        )
    costs = np.min(rounds, axis=0)
    names = (
        f"the engine, {UNITS} units at once",
        "the engine, one unit's recording",
        "NumPy EKF",
        "FilterPy UKF",
    )
    table(
        ["", "ns per frame", "times cheaper than the UKF", "than the EKF"],
        [
            [name, *(round(x) for x in (cost * 1e9, costs[3] / cost, costs[2] / cost))]
            for name, cost in zip(names, costs, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
