import math
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path as Outline
from scipy import signal

import rotorwatch
from rotorwatch.devices.frames import Frame
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.replay import output
from rotorwatch.replay.job import Job, play
from rotorwatch.views.report.oscillation import speed_ringdown
from rotorwatch.views.report.page import Report
from rotorwatch.views.report.power_plane import region_outlines, stability_limit
from tests.conftest import KUNDUR, needs_field_data
from tests.support.recordings import FIELD, replay

TIME = np.arange(1800) / 30 - 5


def reported(design, log):
    job = Job(design, log)
    outcome = play(job, [report := Report(job)])
    return report, outcome.events


def swing(hertz, damping, size=2e-3):
    decay = damping * math.tau * hertz / math.sqrt(1 - damping**2)
    return (TIME > 0) * size * np.exp(-decay * TIME.clip(0)) * np.sin(math.tau * hertz * TIME)


def noisy(values):
    return 1 + values + 3e-5 * np.random.default_rng(0).standard_normal(len(values))


def test_parquet_csv_and_the_dataframe_agree(cli, design_file, tmp_path, monkeypatch):
    monkeypatch.setattr(output, "ROWS_PER_GROUP", 100)
    design, log = design_file("kundur-g3"), KUNDUR / "pmu-lossy.csv"
    assert [cli("replay", design, log, "-o", tmp_path / f"a.{kind}")[0] for kind in ("csv", "parquet")] == [0, 0]
    estimates = rotorwatch.replay_log(design, log)
    assert tuple(estimates) == rotorwatch.Estimate._fields and estimates.attrs["statuses"]["measured"] == 955
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), estimates, check_exact=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.csv"), estimates)
    assert cli("replay", design, log, "-o", tmp_path / "a.xlsx")[0] == 2


def test_the_dataframe_comes_with_the_warnings(design, tmp_path):
    pd.read_csv(KUNDUR / "pmu.csv").eval("v_mag_kv = v_mag_kv * 3**0.5").to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(UserWarning) as caught:
        rotorwatch.replay_log(design, tmp_path / "log.csv")
    assert any("√3" in str(warning.message) for warning in caught)
    with pytest.raises(rotorwatch.InputError, match="pnu"):
        rotorwatch.replay_log(design, tmp_path / "log.csv", pnu="A")


@pytest.mark.parametrize("modes", [[(0.3, 0.05)], [(1.2, 0.02)], [(2.0, 0.12)], [(0.6, 0.04), (1.4, 0.08)]])
def test_known_modes_are_recovered_on_a_drift(modes):
    speed = noisy(sum(swing(*mode) for mode in modes) + 1e-3 * (1 - np.exp(-TIME.clip(0) / 5)))
    found = sorted((mode.hertz, mode.damping) for mode in speed_ringdown(TIME, speed, 30)[2])
    assert [hertz for hertz, _ in found] == pytest.approx([hertz for hertz, _ in modes], rel=0.01)
    assert [damping for _, damping in found] == pytest.approx([damping for _, damping in modes], rel=0.1)


def test_the_thesis_generator_rings_at_its_eigenvalue(designs):
    design = designs("thesis-generator")
    frames, _ = simulate(design.unit, Scenario(fault=(3, 0.1), fault_voltage=0.9, noise=False))
    report = Report(Job(design, "log.csv"))
    report(replay(design, frames))
    ((kind, _, _, hertz, damping, *_),) = report.oscillations([])
    assert (kind, float(hertz)) == ("ringdown", pytest.approx(13.54 / math.tau, rel=0.01))
    assert float(damping.split()[0]) == pytest.approx(231 / abs(-2.31 + 13.54j), rel=0.03)


@pytest.mark.parametrize("damping", [0, -0.01])
def test_a_swing_that_does_not_decay_gets_no_damping(damping):
    assert speed_ringdown(TIME, noisy(swing(0.8, damping)), 30) is None


def test_noise_and_a_random_swing_have_no_ringdown():
    for noise in 1e-5 * np.random.default_rng(1).standard_normal((20, 4000)):
        resonance = signal.lfilter([1], [1, -1.98 * math.cos(0.2), 0.99**2], noise)[900:]
        for values in (noise, noise.cumsum(), resonance):
            assert speed_ringdown(np.arange(len(values)) / 30, 1 + values, 30) is None


@pytest.mark.parametrize(("log", "lines"), [("pmu.csv", None), ("pmu-lossy.csv", None), ("pmu.csv", 700)])
def test_the_ringdown_is_listed_through_loss_and_in_a_log_that_ends_early(design, tmp_path, log, lines):
    (tmp_path / log).write_text("".join((KUNDUR / log).read_text().splitlines(True)[:lines]))
    report, events = reported(design, tmp_path / log)
    kind, start, _, hertz, *_ = report.oscillations(events)[0]
    assert (kind, float(hertz)) == ("ringdown", pytest.approx(0.65, abs=0.02))
    assert 4.8 < float(re.search(r"00:00:(\S+) UTC", start)[1]) < 5.3


@needs_field_data
@pytest.mark.parametrize("name", ["isone-gen-a", "isone-gen-b"])
def test_the_new_england_oscillation_is_found(designs, name):
    report, events = reported(designs(name), FIELD / name / "pmu.csv")
    ((kind, _, _, hertz, damping, _, source),) = report.oscillations(events)
    assert (kind, damping) == ("lasting", "not measurable") and source in ("outside", "unknown")
    assert float(hertz) == pytest.approx(1.13, abs=0.02)


def test_the_page_shows_a_misfit_only_where_there_is_one(cli, design_file, frames, tmp_path):
    for turn, words in ((0, "No misfit was found"), (30, "the current was turned")):
        frames[:, 4] += turn
        output.write_columns(tmp_path / "log.csv", dict(zip(Frame._fields[:6], frames.T, strict=False)))
        assert cli("replay", design_file("kundur-g3"), tmp_path / "log.csv", "--report", tmp_path / "r.html")[0] == 0
        assert words in (tmp_path / "r.html").read_text()


def test_the_regions_image_agrees_with_the_filter_in_steady_state(design):
    outlines, verdicts = region_outlines(design.unit, 1.0), []
    for p, q in np.random.default_rng(0).uniform((-0.6, -0.8), (1.6, 1.4), (40, 2)):
        frames = np.full((3, len(rotorwatch.Frame._fields)), np.nan)
        frames[:, 0] = np.arange(3) / 60
        frames[:, 1:5] = 20 / 3**0.5, 0, math.hypot(p, q) * 900e3 / (20 * 3**0.5), -math.degrees(math.atan2(q, p))
        shaded = sum(Outline(np.c_[line.real, line.imag]).contains_point((p, q)) for line in outlines) % 2
        verdicts.append((bool(shaded), bool(replay(design, frames)["in_region"][-1])))
    assert set(verdicts) == {(True, True), (False, False)}


@pytest.mark.parametrize(("xd", "outside", "voltage"), [(1.8, 0.3, 1.0), (1.0, 0.45, 0.95)])
def test_on_the_stability_limit_the_rotor_is_a_quarter_turn_ahead_of_the_grid(xd, outside, voltage):
    current = np.conj(stability_limit(xd, outside, voltage)[1:] / voltage)
    assert np.angle((voltage + 1j * xd * current) / (voltage - 1j * outside * current), True) == pytest.approx(90)
