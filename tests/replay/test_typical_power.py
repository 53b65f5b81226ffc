import msgspec
import numpy as np
import pytest

from rotorwatch import load_unit
from rotorwatch.devices.frames import Frame
from rotorwatch.replay.typical_power import typical_power
from tests.conftest import UNITS


@pytest.mark.parametrize(
    ("current_deg", "expected"),
    [
        (140, "259.8 MW, 150.0 Mvar, power factor 0.866 lagging"),
        (-160, "259.8 MW, -150.0 Mvar, power factor 0.866 leading"),
    ],
)
def test_inspect_gives_the_power_without_a_unit_file(cli, tmp_path, current_deg, expected):
    rows = [f"{k / 50},10,170,{1e4 if k else 9e4},{current_deg}\n" for k in range(20)]
    (tmp_path / "log.csv").write_text("time,v_mag_kv,v_ang_deg,i_mag_a,i_ang_deg\n" + "".join(rows))
    assert f"Power at the start: {expected}" in cli("inspect", tmp_path / "log.csv")[1]


def test_a_reversed_current_is_turned_back_only_if_the_unit_says_so():
    unit, frames = load_unit(UNITS["steam-unit"]), np.array([Frame(0, 10, 0, 1e4, 150)])
    assert typical_power(frames, unit).startswith("-259.8 MW, -150.0 Mvar")
    unit = msgspec.structs.replace(unit, pmu=msgspec.structs.replace(unit.pmu, reverse_current=True))
    assert typical_power(frames, unit).startswith("259.8 MW, 150.0 Mvar")


@pytest.mark.parametrize("frames", [[], [Frame(0, p_pu=0.8)]])
def test_without_phasors_there_is_no_figure(frames):
    assert typical_power(np.array(frames), None) is None
