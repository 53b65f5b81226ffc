"""The certificate is for the filter that runs: the compiled kernel's Jacobians against the certified ones."""

from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch import load_design
from rotorwatch.design.aligned import ErrorModel
from rotorwatch.devices.importers.dyr import read_dyr
from rotorwatch.devices.importers.raw import read_raw
from rotorwatch.devices.importers.units import Options, import_unit
from rotorwatch.devices.machines.region import LANDMARKS, SPLIT, capability_region, contains, steady_phasors
from tests.devices.importers.test_planning_cases import PLANNING
from tests.devices.machines.test_machines import MACHINES, unit_of
from tests.support.kernel_errors import Probe, at_rest, frame_of, points_in_region
from tests.support.recordings import NAMES, ROOT, replay
from tests.support.steady_gain import uncertified

LONGEST = 7
PATTERNS = [*([gap] for gap in range(LONGEST + 1)), [0, 0, 0], [1, 0, 3], [2, LONGEST, 0, 1]]
LOADS = {"high E″q": (0.8 + 0.4j, 1.05), "low E″q": (0.85 - 0.25j, 0.78)}


def slopes(unit, current, flux):
    return np.array([current, flux, unit.machine.saturation(abs(flux)) * flux]).view(float)


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("name", MACHINES)
def test_the_kernel_follows_the_certified_error_through_patterns_of_loss(name, load):
    unit = unit_of(name)
    if name == "genroe":
        assert unit.machine.saturation(0.7) > 0.005  # so that saturation is tried in both cells
    # Any gains must do. These all differ, so that taking the wrong one shows.
    gain = uncertified(unit).gain
    schedule = gain * np.random.default_rng(0).uniform(0.5, 1.5, (2, 2, LONGEST + 1, *gain.shape))
    probe, model = Probe(SimpleNamespace(unit=unit, gain=gain, schedule=schedule)), ErrorModel(unit, LONGEST)
    power, voltage = LOADS[load]
    start = at_rest(unit, power, voltage * (0.8 if (name, load) == ("classical", "low E″q") else 1))
    cell = list(LOADS).index(load)
    for gaps in PATTERNS:
        frames, phasors = probe.course(*start, gaps, move=0.01 - 0.005j)
        assert all((flux.imag < SPLIT) == cell for _, flux in phasors)
        for activity in (0.0, 0.3, 1.0):
            expected = np.eye(model.size)
            for gap, old, new in zip(gaps, phasors, phasors[1:], strict=False):
                A = model.gaps[gap].at_slopes(slopes(unit, *old))[0]
                _, M, C = model.gaps[gap].at_slopes(slopes(unit, *new))
                L = (1 - activity) * schedule[cell, 0, gap] + activity * schedule[cell, 1, gap]
                expected = (M - L @ C) @ A @ expected
            assert probe.jacobian(frames, activity) == pytest.approx(expected, rel=1e-5, abs=1e-6), (gaps, activity)


def test_the_growth_that_a_format_1_certificate_missed_is_gone(designs):
    old, new = load_design(ROOT / "tests/data/slow-link-format-1.json"), designs("slow-link")
    point = 0.9 + 0.38j, complex((1.7 - 0.3) * 0.38, 1.1)
    assert Probe(old).growth(*point, activity=1) == pytest.approx(1.02, abs=0.01)
    assert all(Probe(new).growth(*point, activity) < 1 for activity in (0, 1))


@pytest.mark.parametrize("name", ["slow-link", "steam-unit", *NAMES])
def test_the_kernels_error_decays_in_mean_square_over_the_region(designs, name):
    probe = Probe(designs(name))
    points = points_in_region(probe.unit, np.random.default_rng(0), 5)
    if name != "slow-link":
        points += [at_rest(probe.unit, power) for power in LANDMARKS.values()]
    assert len(points) >= 5
    assert max(probe.growth(*point, activity) for point in points for activity in (0, 1)) < 1


@pytest.mark.parametrize("name", ["steam-unit", *NAMES])
def test_the_default_region_covers_the_capability_curve_and_has_an_end(designs, name):
    design = designs(name)

    def in_region(power):
        frames = [frame_of(design.unit, number, 0.5, *at_rest(design.unit, power)) for number in range(5)]
        return replay(design, np.array(frames))["in_region"].all()

    assert [p for p in (0.85 + 0.527j, 0.95 - 0.312j, 0.1 - 0.2j, 0.4j, -0.3j) if not in_region(p)] == []
    assert [p for p in (1.6, -0.6j, -0.7) if in_region(p)] == []


@pytest.mark.parametrize("name", ["gentpj.dyr", "genqec.dyr"])
def test_the_kernel_and_the_design_agree_on_the_region_with_saturation_at_the_air_gap(name):
    unit = import_unit(read_dyr(PLANNING / name)[0], read_raw(PLANNING / "plant.raw"), Options(60, 60)).unit
    machine, verdicts = unit.machine, []
    design = uncertified(replace(unit, region=capability_region(machine, unit.region)))
    for power in np.outer(np.linspace(0.9, 1.4, 11), [1, 0.85 + 0.527j, 0.6j]).ravel():
        current = power.conjugate() / 1.05
        terminals = current, 1.05 + complex(machine.ra, machine.xd2) * current
        frames = np.array([frame_of(unit, number, 0.5, *terminals) for number in range(3)])
        verdicts.append(contains(design.unit.region, *steady_phasors(machine, power, 1.05)))
        assert replay(design, frames)["in_region"].all() == verdicts[-1], power
    assert any(verdicts) and not all(verdicts)
