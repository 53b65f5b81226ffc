import re
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch import load_unit
from rotorwatch.design import synthesis
from rotorwatch.design.angle_doubt import steady_doubt_deg
from rotorwatch.design.plain_summary import explain
from rotorwatch.devices.machines.region import LANDMARKS
from rotorwatch.devices.machines.unit import DATA_SHEET, Link, Tolerance
from tests.conftest import UNITS
from tests.support.kernel_errors import at_rest, frame_of
from tests.support.recordings import ROOT, replay
from tests.support.steady_gain import uncertified


def resting(design, power, frames=5):
    phasors = at_rest(design.unit, power)
    return replay(design, np.array([frame_of(design.unit, number, 0.5, *phasors) for number in range(frames)]))


def words(design, **changes):
    unit = replace(design.unit, **changes)
    return dict(explain(SimpleNamespace(unit=unit, method=design.method, schedule=design.schedule)))


@pytest.mark.parametrize("name", ["steam-unit", "thesis-generator"])
def test_design_speaks_plainly_and_keeps_the_mathematics_for_a_flag(cli, designs, monkeypatch, tmp_path, name):
    design = designs(name)
    monkeypatch.setattr(synthesis, "design_filter", lambda *_, **__: design)
    command = ("design", UNITS[name], "-o", tmp_path / "my design.json")
    status, plain, err = cli(*command)
    assert (status, err) == (0, "")
    assert not re.search("μ|ρ|Theorem|mean square", plain)
    assert f"rotorwatch replay '{tmp_path / 'my design.json'}' LOG" in plain
    assert "μ = " in cli(*command, "--details")[1]


def test_the_loads_that_are_printed_are_those_at_which_the_filter_says_in_region(designs):
    design = designs("steam-unit")
    rows = re.findall(r"(\S+) MW: +(\S+) to (\S+) Mvar", words(design)["Holds at"])
    assert len(rows) == 4
    for mw, low, high in np.array(rows, float) / design.unit.machine.rated_mva:
        inside = [resting(design, complex(mw, q))["in_region"].all() for q in (low - 0.02, low, high, high + 0.02)]
        assert inside == [False, True, True, False]


def test_a_corner_that_is_left_out_is_named(designs):
    design = designs("steam-unit")
    assert "corner" not in words(design)["Not proved"]
    narrow = replace(design.unit.region, iq=(0.1, 1.0))
    assert "condenser operation, over-excited (0 MW, 540 Mvar)" in words(design, region=narrow)["Not proved"]


@pytest.mark.parametrize("name", ["steam-unit", "hydro-unit"])
def test_the_error_to_expect_is_the_band_that_the_filter_then_gives(name):
    unit = replace(load_unit(ROOT / f"examples/{name}.toml"), tolerance=DATA_SHEET)
    design = uncertified(unit)
    for power in (0.85 + 0.2j, LANDMARKS["half load under-excited"]):
        band = resting(design, power, 1500)["delta_band_deg"][-1]
        assert steady_doubt_deg(unit, DATA_SHEET, np.array(power)) == pytest.approx(band, rel=0.05)


def test_exact_constants_and_a_perfect_link_are_not_oversold(designs):
    said = words(designs("steam-unit"), tolerance=Tolerance(), link=Link(arrival_probability=1))
    assert float(re.search(r"data sheet.*?±([\d.]+)°", said["Error"])[1]) > 2
    assert "no frame is lost" in said["Holds on"]
