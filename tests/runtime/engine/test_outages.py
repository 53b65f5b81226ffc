from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch.devices.frames import FREQ, I_ANG, MEASURED, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.bench import Bench
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.job import Job, play
from rotorwatch.replay.scoring import load_truth
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.engine.kernels.screening import RECOVERY, RESTART
from tests.conftest import KUNDUR
from tests.support.outages import cuts, fault_frame, load_rejection, run, worst
from tests.support.recordings import NAMES, SIMULATED, read_frames, replay

TRUTH = load_truth(KUNDUR / "truth.csv")


def angle_error(rows, truth=TRUTH):
    return np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"]))


def without(frames, first, count):
    return np.delete(frames, slice(first, first + count), axis=0)


@pytest.mark.parametrize("name", NAMES)
def test_a_fault_that_takes_the_link_down_is_recovered_from(designs, name):
    frames, truth = read_frames(SIMULATED / name / "pmu.csv"), load_truth(SIMULATED / name / "truth.csv")
    found = worst(cuts(designs(name), frames, truth))
    assert found.at_once < 5 and found.after_quarter < 1.5 and found.after_second < 0.4 and found.coverage > 0.8


@pytest.mark.parametrize("count", [14, 54, 90])
def test_the_frames_that_return_are_all_used_and_the_recovery_is_counted_once(design, frames, count):
    first = fault_frame(frames) + 2
    rows = replay(design, without(frames, first, count))
    assert (rows["status"][first + count :] == MEASURED).all() and angle_error(rows)[first + count + 60 :].max() < 0.4
    assert np.flatnonzero(rows["reason"]).tolist() == [first + count] and rows["reason"][first + count] == RECOVERY


def test_the_estimates_in_a_gap_do_not_run_on_a_faults_current(design, frames):
    first = fault_frame(frames) + 2
    rows = replay(design, without(frames, first, 54))[first : first + 54]
    assert np.abs(rows["speed_pu"] - 1).max() < 0.01 and np.abs(rows["eq1_pu"] - TRUTH["eq1_pu"][first]).max() < 0.1
    assert (angle_error(rows, {"delta_deg": TRUTH["delta_deg"][first : first + 54]}) < rows["delta_band_deg"]).all()


def test_only_a_gap_longer_than_the_certificate_covers_starts_a_recovery_when_all_is_calm(design, frames):
    longest = design.schedule.shape[2] - 1
    assert not replay(design, without(frames, 200, longest))["reason"].any()
    rows = replay(design, without(frames, 200, longest + 2))
    assert (rows["reason"] == RECOVERY).sum() == 1 and angle_error(rows)[200:290].max() < 0.3


def test_a_design_of_format_1_never_recovers(design, frames):
    rows = replay(SimpleNamespace(unit=design.unit, gain=design.gain), without(frames, 200, 30))
    assert RECOVERY not in rows["reason"]


def test_frames_lost_during_a_recovery_do_little_harm(design, frames):
    first = fault_frame(frames) + 2
    for seed in range(10):
        kept = np.random.default_rng(seed).random(len(frames)) > 0.2
        kept[first : first + 30], kept[[0, first + 30, -1]] = False, True
        error = angle_error(replay(design, frames[kept]))[first + 30 :]
        assert error[0] < 5 and error[15:].max() < 1.5 and error[60:].max() < 0.4


@pytest.mark.parametrize(("columns", "change"), [([V_MAG], 15), ([V_ANG], 60), ([V_ANG, I_ANG], 120)])
def test_a_spike_on_the_first_frame_back_is_got_over(design, frames, columns, change):
    frames[830, columns] += change
    rows = replay(design, without(frames, 800, 30))
    assert angle_error(rows)[830 + 90 :].max() < 0.5


def test_a_rerun_through_a_recovery_is_exact(design, frames):
    first = fault_frame(frames) + 2
    frames = without(frames, first, 20)[: first + 60]
    arrival = frames[:, TIME].copy()
    arrival[first : first + 40 : 3] += 0.06
    order, engine = np.argsort(arrival, kind="stable"), Engine([design], wait=0)
    rows = engine.feed(frames[order], arrival[order], trusted=True)
    assert engine.tally().reruns > 10 and engine.tally().reasons["recovery"] == 1
    for key in ("delta_deg", "speed_pu", "delta_band_deg"):
        assert np.array_equal(rows[key][-10:], replay(design, frames)[key][-10:])


def test_a_replay_says_that_a_recovery_is_outside_the_certificate_and_gives_no_warning(design, tmp_path):
    lines = (KUNDUR / "pmu.csv").read_text().splitlines()
    (tmp_path / "cut.csv").write_text("\n".join(lines[:304] + lines[334:]))
    outcome = play(Job(design, tmp_path / "cut.csv"), [])
    assert any("recovered from 1 outage" in line for line in outcome.summary)
    assert not any("lost track" in text for text in outcome.warnings)


@pytest.mark.parametrize("house_load", [0, 0.05])
def test_a_load_rejection_is_followed_to_one_and_a_half_times_the_speed(design, house_load):
    frames, truth = load_rejection(design.unit, house_load)
    assert truth["speed_pu"].max() > 1.49
    lossy = np.random.default_rng(0).random(len(frames)) > 0.2
    lossy[[0, -1]] = True
    for has_frequency, kept in product((True, False), (slice(None), lossy)):
        log = frames[kept].copy()
        log[:, FREQ] = log[:, FREQ] if has_frequency else np.nan
        rows = replay(design, log)
        assert RESTART not in rows["reason"] and angle_error(rows, truth)[120:].max() < 2
        assert np.abs(rows["speed_pu"] - truth["speed_pu"])[120:].max() < 1e-3


@pytest.mark.parametrize(("load", "has_frequency"), [(0.8, False), (0.1, True)])
def test_one_turn_a_frame_does_not_pass_for_overspeed(design, load, has_frequency):
    unit = replace(design.unit, pmu=replace(design.unit.pmu, rate=30))
    frames, _ = run(Plant(unit, Bench(duration=3, power_pu=load, noise=False)))
    frames[:, FREQ] = frames[:, FREQ] if has_frequency else np.nan
    engine = Engine([SimpleNamespace(unit=unit, gain=0 * design.gain)], wait=0)
    engine.feed(frames[:15])
    engine._ring["x"][:, 1] += 0.5
    rows = engine.feed(frames[15:])
    assert (rows["reason"] == RESTART).sum() == 1 and rows["speed_pu"][35:] == pytest.approx(1)


@pytest.mark.parametrize("hertz", [30, 50, 72, 90])
def test_a_frequency_channel_that_no_loaded_unit_could_give_is_passed_over(design, frames, hertz):
    frames[:, FREQ] = hertz
    rows = replay(design, frames)
    assert not rows["reason"].any() and angle_error(rows).max() < 1
