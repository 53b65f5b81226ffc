import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

import rotorwatch
from rotorwatch.devices.frames import EFD_IN, I_ANG, MEASURED, QUANTITIES, STALE, TIME, V_ANG
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.devices.machines.unit import Tolerance
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.errors import InputError
from rotorwatch.replay import smoother
from rotorwatch.replay.scoring import load_truth
from rotorwatch.replay.typical_band import band_scope
from rotorwatch.runtime.engine.kernels.screening import RESTART
from tests.conftest import KUNDUR, UNITS
from tests.devices.machines.test_machines import MACHINES, unit_of
from tests.support.recordings import NAMES, SIMULATED, band_coverage, replay, rmse
from tests.support.steady_gain import uncertified


def smooth(design, *tables):
    return np.concatenate(list(smoother.smoothed(design, tables)))


def same(rows, others):
    return all(np.array_equal(rows[name], others[name], equal_nan=True) for name in ("time", *QUANTITIES))


@pytest.mark.parametrize("log", ["pmu.csv", "pmu-lossy.csv"])
@pytest.mark.parametrize("name", NAMES)
def test_smoothing_lowers_the_errors_on_every_recording(designs, name, log):
    design, truth = designs(name), load_truth(SIMULATED / name / "truth.csv")
    rows = replay(design, SIMULATED / name / log)
    better = smooth(design, rows)
    before, after = (rmse(table, truth, design.unit.pmu.rate) for table in (rows, better))
    assert after["delta_deg"] < 0.8 * before["delta_deg"] and after["speed_pu"] < 0.6 * before["speed_pu"]
    assert min(band_coverage(better, name)) > 0.95
    assert np.abs(better["delta_deg"][:30] - truth["delta_deg"][0]).max() < 0.3  # the RMSE leaves the start out
    assert all(np.array_equal(rows[key], better[key]) for key in ("time", "status", "delta_band_deg", "speed_band_pu"))
    turned = wrap_degrees(better["delta_deg"] - rows["delta_deg"])[rows["status"] == MEASURED]
    moved = (better["load_angle_deg"] - rows["load_angle_deg"])[rows["status"] == MEASURED]
    assert moved == pytest.approx(turned, abs=1e-4)


@pytest.mark.parametrize(("model", "field"), [*((model, False) for model in MACHINES), ("gensal", True)])
def test_every_phasor_model_is_smoothed(model, field):
    design = uncertified(unit_of(model, field_voltage=field))
    frames, truth = simulate(design.unit, Scenario(duration=6, fault=(2.51, 0.08), ramp=(4, 0.3 if field else 0.02)))
    frames[:, EFD_IN] += 0.3
    rows = replay(design, frames, link=LossyLink(0.2, seed=1))
    before, after = (rmse(table, truth, 50) for table in (rows, smooth(design, rows)))
    assert [name for name in ("delta_deg", "speed_pu", "eq1_pu", "efd_pu") if not after[name] < before[name]] == []


def test_neither_the_chunks_nor_the_blocks_show(design, monkeypatch):
    frames, _ = simulate(design.unit, Scenario(duration=0.1, noise=False))
    frames = np.repeat(frames[:1], 18_000, axis=0)
    frames[:, TIME] = np.arange(len(frames)) / design.unit.pmu.rate
    frames[:, [V_ANG, I_ANG]] += np.random.default_rng(0).normal(0, 0.05, (len(frames), 2))
    rows = replay(design, frames, link=LossyLink(0.2, seed=1))
    blocks = list(smoother.smoothed(design, [rows]))
    assert len(blocks) == 3
    assert same(np.concatenate(blocks), smooth(design, *np.split(rows, [0, 1, 700, 700, 8821, 9000])))
    monkeypatch.setattr(smoother, "MARGINS_PER_BLOCK", 100)
    assert np.abs(np.concatenate(blocks)["delta_deg"] - smooth(design, rows)["delta_deg"]).max() < 1e-5


@pytest.mark.parametrize("kind", ["restart", "stale", "jump"])
def test_nothing_crosses_a_break(design, frames, kind):
    if kind == "restart":
        frames[600:, [V_ANG, I_ANG]] += 120
    rows = replay(design, np.delete(frames, slice(600, 700), axis=0) if kind == "stale" else frames)
    if kind == "jump":
        rows["time"][600:] -= 3600
    marks = {
        "restart": rows["reason"] == RESTART,
        "stale": rows["status"] == STALE,
        "jump": np.arange(len(rows)) == 600,
    }
    parts = np.split(rows, np.flatnonzero(marks[kind])[:1])
    assert len(parts) == 2 and same(smooth(design, rows), np.concatenate([smooth(design, part) for part in parts]))


def test_only_measured_frames_are_used_and_too_few_are_left_alone(design):
    rows = replay(design, KUNDUR / "pmu-lossy.csv")
    spoilt, unmeasured = rows.copy(), rows["status"] != MEASURED
    spoilt["vd"][unmeasured] = spoilt["iq"][unmeasured] = 5
    assert same(smooth(design, spoilt), smooth(design, rows))
    assert same(smooth(design, rows[:50]), rows[:50]) and not list(smoother.smoothed(design, [rows[:0]]))


def test_what_cannot_be_smoothed_is_refused(cli, design_file, tmp_path):
    with pytest.raises(InputError, match="needs phasors"):
        smoother.smoothed(SimpleNamespace(unit=rotorwatch.load_unit(UNITS["thesis-generator"])), [])
    for command in ("replay", "batch"):
        output = tmp_path / "out.csv"
        status, _, err = cli(
            command, design_file("kundur-g3"), KUNDUR / "pmu.csv", "-o", output, "--smooth", "--wait", 0
        )
        assert status and "max_delay_s" in err and not output.exists()


def test_the_outputs_say_that_they_are_smoothed_and_give_the_band(cli, design, design_file, tmp_path):
    log, page, picture = KUNDUR / "pmu.csv", tmp_path / "r.html", tmp_path / "p.svg"
    status, out, _ = cli("replay", design_file("kundur-g3"), log, "--smooth", "--report", page, "--plot", picture)
    table = rotorwatch.replay_log(design, log, smooth=True)
    assert status == 0 and "smoothed" in out and "no certificate" in out
    assert f"±{table['delta_band_deg'].median():.2g}° (noise and [tolerance])" in out
    assert "does not cover them" in page.read_text() and "95 % band (noise and [tolerance]" in picture.read_text()
    assert np.array_equal(table["delta_deg"], smooth(design, replay(design, log))["delta_deg"])
    assert "smoothed" not in str(rotorwatch.replay_log(design, log).attrs)
    assert "noise only" in band_scope(replace(design.unit, tolerance=Tolerance()))


def test_a_batch_is_redone_when_smoothing_is_asked_for(cli, design_file, tmp_path):
    command = ("batch", design_file("kundur-g3"), KUNDUR / "pmu.csv", "-o", tmp_path, "--workers", 1)
    assert "] done" in cli(*command)[1] and "] done" in cli(*command, "--smooth")[1]
    assert "smoothed" in (tmp_path / "rotorwatch-summary.csv").read_text()


def test_a_plain_replay_does_not_compile_the_smoother(design_file):
    script = (
        "import sys, rotorwatch; from rotorwatch.replay import kalman; rotorwatch.replay_log(*sys.argv[1:]); "
        "print(kalman._forward.signatures + kalman._backward.signatures)"
    )
    command = [sys.executable, "-c", script, design_file("kundur-g3"), KUNDUR / "pmu.csv"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "[]"
