import numpy as np
import pytest

from rotorwatch import load_unit
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.models import EQ1
from rotorwatch.devices.machines.unit import infinite_bus, pmu_bases
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.replay.scoring import load_truth
from tests.conftest import UNITS
from tests.support.recordings import NAMES, SIMULATED, read_frames


def test_the_state_space_and_the_winding_equations_are_the_same_machine():
    machine, random = load_unit(UNITS["steam-unit"]).machine, np.random.default_rng(0)
    (A, B, C), windings = machine.state_space(), Windings(machine)
    for _ in range(20):
        x, current = random.uniform(0.4, 1.2, 8), complex(*random.uniform(-1, 1, 2))
        flux = complex(*C @ x)
        saturated = machine.saturation(abs(flux)) * flux
        u = [(flux * current.conjugate()).real, current.real, current.imag, saturated.imag, saturated.real]
        moving = [0, 1, *range(EQ1, 7)]
        assert (A @ x + B @ u)[moving] == pytest.approx(windings.derivative(x[moving], current, x[2], x[7]))


def test_saturation_passes_through_its_two_points():
    machine = load_unit(UNITS["steam-unit"]).machine
    assert [machine.saturation(flux) for flux in (0.5, 1.0, 1.2)] == pytest.approx([0, 0.04, 0.27])


@pytest.mark.parametrize("name", NAMES)
def test_the_steady_state_is_the_one_that_andes_found(name):
    unit, truth = load_unit(UNITS[name]), load_truth(SIMULATED / name / "truth.csv")
    _, v, v_angle, i, i_angle, *_ = read_frames(SIMULATED / name / "pmu.csv")[: int(0.9 * unit.pmu.rate)].mean(axis=0)
    phasors = np.array([v, i]) / pmu_bases(unit) * np.exp(1j * np.radians([v_angle, i_angle]))
    x, tm, efd = Windings(unit.machine).steady_state(*phasors)
    assert np.degrees(x[0]) == pytest.approx(truth["delta_deg"][0], abs=0.05)
    assert [x[2], x[4], tm, efd] == pytest.approx(
        [truth[key][0] for key in ("eq1_pu", "ed1_pu", "tm_pu", "efd_pu")], abs=2e-3
    )


def test_the_thesis_generator_has_the_known_equilibrium_and_swing_mode():
    plant = infinite_bus(load_unit(UNITS["thesis-generator"]))
    assert plant.equilibrium() == pytest.approx([0.6603, 0, 0.5113, 0.0765], abs=1e-4)
    modes = np.linalg.eigvals(plant.jacobians(plant.equilibrium())[0])
    assert modes[np.argmax(modes.imag)] == pytest.approx(-2.31 + 13.54j, abs=0.01)


def test_the_link_loses_and_delays_as_asked_however_the_log_is_cut():
    sent = np.arange(20000.0)
    frames, arrival = LossyLink(0.2, (0.01, 0.1), seed=3).carry(sent, sent)
    assert len(frames) == pytest.approx(16000, abs=200)
    assert [(arrival - frames).min(), (arrival - frames).max()] == pytest.approx([0.01, 0.1], abs=1e-3)
    link = LossyLink(0.2, (0.01, 0.1), seed=3)
    assert np.array_equal(np.concatenate([link.carry(part, part)[1] for part in np.split(sent, [7, 900])]), arrival)
    assert link.lost == len(sent) - len(frames)
