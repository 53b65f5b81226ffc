from itertools import product
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from rotorwatch.devices.frames import FREQ, I_ANG, I_MAG, MEASURED, REJECTED, STALE, V_ANG, V_MAG
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.scoring import load_truth
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.engine.kernels.screening import FROZEN, RESTART, SPIKE
from tests.conftest import KUNDUR
from tests.support.recordings import NAMES, SIMULATED, read_frames, replay, rmse
from tests.support.spikes import with_spikes

TRUTH = load_truth(KUNDUR / "truth.csv")


def angle_error(rows, truth=TRUTH):
    return np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"]))


@pytest.mark.parametrize("name", NAMES)
def test_spikes_are_rejected_and_the_fault_is_not(designs, name):
    design, frames = designs(name), read_frames(SIMULATED / name / "pmu.csv")
    truth, rate, clean = load_truth(SIMULATED / name / "truth.csv"), design.unit.pmu.rate, replay(design, frames)
    assert (clean["status"] == MEASURED).all()
    for seed in range(20):
        rows = replay(design, with_spikes(frames, seed))
        assert rmse(rows, truth, rate)["delta_deg"] <= 1.5 * rmse(clean, truth, rate)["delta_deg"]
        assert 0.5 * len(frames) / 100 <= (rows["status"] == REJECTED).sum() <= len(frames) / 100 + 0.2 * rate


def test_a_pmu_far_noisier_than_its_unit_file_says_is_not_shut_out(design, frames):
    frames[:, V_ANG] += 0.5 * np.random.default_rng(0).standard_normal(len(frames))
    assert (replay(design, frames)["status"] == MEASURED).mean() > 0.99


def test_a_fault_is_tracked_with_a_wrong_subtransient_reactance(design, frames):
    machine = msgspec.structs.replace(design.unit.machine, xd2=0.2)
    rows = replay(SimpleNamespace(unit=msgspec.structs.replace(design.unit, machine=machine), gain=design.gain), frames)
    assert (rows["status"] == MEASURED).all()


def test_heavy_loss_in_a_fault_causes_no_restart(design, frames):
    for seed in range(30):
        rows = replay(design, frames, link=LossyLink(0.5, seed=seed))
        assert rmse(rows, TRUTH, 60)["delta_deg"] < 2 and RESTART not in rows["reason"]


def test_frozen_values_are_rejected_until_they_thaw(design, frames):
    frames[700:900, 1:] = frames[699, 1:]
    rows = replay(design, frames)
    assert (rows["reason"][703:900] == FROZEN).all() and np.isnan(rows["delta_deg"][765:900]).all()
    assert (rows["status"][900:] == MEASURED).all() and angle_error(rows)[1000:].max() < 0.3


def test_a_noise_free_simulator_at_rest_is_not_frozen(design):
    frames, _ = simulate(design.unit, Scenario(duration=30, fault=(1, 0.05), noise=False))
    frames[:, 1:] = frames[:, 1:].round(3)
    assert (replay(design, frames)["status"] == MEASURED).all()


@pytest.mark.parametrize("step", [20, 90, 179, -150])
def test_a_lasting_step_in_angle_restarts_the_filter(design, frames, step):
    frames[800:, [V_ANG, I_ANG]] += step
    rows = replay(design, frames)
    restart = np.flatnonzero(rows["reason"] == RESTART)
    assert len(restart) == 1 and (rows["reason"][800 : restart[0]] == SPIKE).all()
    assert angle_error(rows, {"delta_deg": TRUTH["delta_deg"] + step})[restart[0] :].max() < 1


def test_from_any_wrong_angle_the_filter_pulls_in_or_restarts(designs):
    for name, wrong in product(NAMES, np.radians([60, 120, 179, 181, 240, 300])):
        frames, truth = read_frames(SIMULATED / name / "pmu.csv"), load_truth(SIMULATED / name / "truth.csv")
        engine, half = Engine([designs(name)], wait=0), len(frames) // 2
        engine._units["least_power"] = 1e9  # with the gate open, only the state itself can give a false lock away
        before = engine.feed(frames[:half])
        engine._ring["x"][:, 0] += wrong
        rows = np.concatenate([before, engine.feed(frames[half:])])
        assert angle_error(rows, truth)[half + half // 3 :].max() < 1


@pytest.mark.parametrize("lock", ["mirror image", "one turn a frame"])
def test_a_false_lock_with_no_residual_is_noticed(design, lock):
    frames, truth = simulate(design.unit, Scenario(duration=3, noise=False))
    engine = Engine([SimpleNamespace(unit=design.unit, gain=0 * design.gain)], wait=0)
    before, ring = engine.feed(frames[:30]), engine._ring
    if lock == "mirror image":
        for part in (ring["x"][:, 3:], ring["u"][:, 1:], ring["voltage_dq"], ring["current_dq"], ring["flux_dq"]):
            part *= -1
        ring["x"][:, 0] += np.pi
    else:
        ring["x"][:, 1] += 1
    rows = np.concatenate([before, engine.feed(frames[30:])])
    assert (rows["reason"] == RESTART).sum() == 1 and SPIKE not in rows["reason"]
    assert angle_error(rows, truth)[95:].max() < 1e-6 and rows["speed_pu"][95:] == pytest.approx(1)


@pytest.mark.parametrize("slip_hz", [0.5, -3])
def test_a_start_far_off_nominal_without_a_frequency_channel_locks(design, frames, slip_hz):
    turned = 360 * slip_hz * np.arange(len(frames)) / 60
    frames[:, [V_ANG, I_ANG]] += turned[:, None]
    frames[:, FREQ] = np.nan
    assert angle_error(replay(design, frames), {"delta_deg": TRUTH["delta_deg"] + turned})[400:].max() < 0.5


@pytest.mark.parametrize(("name", "zeroed"), [("kundur-g3", [V_MAG, I_MAG]), ("steam-unit", [I_MAG])])
def test_a_machine_at_standstill_or_behind_an_open_breaker_has_no_estimate(designs, name, zeroed):
    frames, truth = simulate(designs(name).unit, Scenario(duration=6))
    frames[:30, zeroed] = frames[120:240, zeroed] = 0
    rows = replay(designs(name), frames)
    dead = np.r_[:30, 122:240]
    assert (rows["status"][dead] == STALE).all() and np.isnan(rows["speed_pu"][dead]).all()
    assert angle_error(rows, truth)[240:].max() < 0.5


def test_an_unloaded_machine_is_estimated_but_not_called_certified(design, frames):
    frames[:, I_MAG] = 0
    rows = replay(design, frames[:50])
    assert np.abs(rows["load_angle_deg"]).max() < 0.3 and not rows["in_region"].any()
