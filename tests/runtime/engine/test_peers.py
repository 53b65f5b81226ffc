import json

import numpy as np
import pytest

from rotorwatch import load_unit
from tests.support.peers import Model, filterpy_ekf, filterpy_ukf, numpy_ekf
from tests.support.recordings import NAMES, SIMULATED
from tests.support.runs import recording, rmse

FOLDER = SIMULATED / "kundur-g3"


@pytest.mark.parametrize("case", ["clean", "lossy"])
@pytest.mark.parametrize("name", NAMES)
def test_the_ekf_matches_the_reference(name: str, case: str) -> None:
    model, (clean, lossy, truth) = Model(load_unit(SIMULATED / name / "unit.toml")), recording(name)
    model.ramps = [model.gamma1] * len(model.ramps)  # the reference has no ramp across gaps
    states = filterpy_ekf(model, clean if case == "clean" else lossy)
    reference = json.loads((SIMULATED / name / "reference.json").read_text())[case]["ekf"]
    expected = [reference["delta_deg"], 1e6 * reference["speed_pu"]]
    assert rmse(np.degrees(states[:, 0]), 1 + states[:, 1], truth) == pytest.approx(expected, rel=0.01)


def test_the_peers_agree_through_lost_frames() -> None:
    model, lossy = Model(load_unit(FOLDER / "unit.toml")), recording(FOLDER.name)[1]
    states = filterpy_ekf(model, lossy)
    assert numpy_ekf(model, lossy) == pytest.approx(states, abs=1e-8)
    assert filterpy_ukf(model, lossy)[:, 0] == pytest.approx(states[:, 0], abs=1e-4)
