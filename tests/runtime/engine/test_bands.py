from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch.devices.frames import I_ANG, V_ANG
from rotorwatch.devices.machines.unit import Tolerance
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.scoring import load_truth
from tests.conftest import KUNDUR
from tests.support.recordings import CASES, NAMES, SIMULATED, band_coverage, replay
from tests.support.steady_gain import altered


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", NAMES)
def test_the_bands_hold_the_truth_about_as_often_as_they_say(designs, name, case):
    log, wait = CASES[case]
    noise_only = altered(designs(name), replace(designs(name).unit, tolerance=Tolerance()))
    angle, speed = band_coverage(replay(noise_only, SIMULATED / name / log, wait), name)
    # The speed's band must allow for the briskest governor, so it is wide for the others.
    assert 0.90 <= angle <= 0.995 and 0.90 <= speed < 1


@pytest.mark.parametrize("name", NAMES)
def test_a_tolerance_on_xq_covers_its_bias_and_noise_alone_does_not(designs, name):
    unit, gain = designs(name).unit, designs(name).gain
    unit = replace(unit, machine=replace(unit.machine, xq=0.92 * unit.machine.xq))
    for tolerance, least, most in ((Tolerance(), 0, 0.05), (Tolerance(xq=0.1), 0.95, 1)):
        rows = replay(SimpleNamespace(unit=replace(unit, tolerance=tolerance), gain=gain), SIMULATED / name / "pmu.csv")
        assert least <= band_coverage(rows, name)[0] <= most
        assert np.median(rows["delta_band_deg"]) < 4


def test_the_bands_follow_a_noisier_pmu_and_grow_through_a_gap(design, frames):
    frames[:, [V_ANG, I_ANG]] += 0.2 * np.random.default_rng(0).standard_normal((len(frames), 2))
    rows = replay(design, np.delete(frames, slice(900, 930), axis=0))
    assert min(band_coverage(rows, KUNDUR.name)) > 0.9 and np.median(rows["delta_band_deg"]) > 0.2
    assert (np.diff(rows["delta_band_deg"][899:930]) > 0).all()


@pytest.mark.parametrize("first", [304, 309, 324])
def test_the_bands_allow_for_a_start_in_the_middle_of_a_fault(design, frames, first):
    rows, truth = replay(design, frames[first : first + 120]), load_truth(KUNDUR / "truth.csv")["delta_deg"][first:]
    error = np.abs(wrap_degrees(rows["delta_deg"] - truth[:120]))
    assert error.max() > 2 and (error <= rows["delta_band_deg"]).mean() > 0.9
