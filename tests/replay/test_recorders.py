"""Logs that no PMU wrote: without an angle, faster than the design, or with a field current."""

import numpy as np
import pandas as pd
import pytest

from rotorwatch import InputError, design_filter, load_unit, replay_log
from rotorwatch.cli.log_options import make_mapping
from rotorwatch.devices.frames import FREQ, I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.log import Log, Packets, in_arrival_order
from rotorwatch.replay.readers import csv_table
from rotorwatch.replay.unknowable import NEED_AN_ANGLE
from tests.conftest import KUNDUR, UNITS
from tests.support import mostar

UNIT = load_unit(UNITS["kundur-g3"])
RATE = UNIT.pmu.rate


def save(folder, columns):
    pd.DataFrame(columns).to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


def read(path, *settings):
    log = Log(path, UNIT, make_mapping(None, list(settings)))
    return Packets.joined(list(in_arrival_order(log))), log


@pytest.fixture
def magnitudes(frames):
    power = 3e-3 * frames[:, V_MAG] * frames[:, I_MAG] * np.exp(1j * np.radians(frames[:, V_ANG] - frames[:, I_ANG]))
    return {"time": frames[:, TIME], "V (kV)": frames[:, V_MAG], "P (MW)": power.real, "Q (Mvar)": power.imag}


@pytest.mark.parametrize("smooth", [False, True])
def test_without_an_angle_the_load_angle_and_the_field_stand_and_the_speed_is_empty(
    design, frames, magnitudes, tmp_path, smooth
):
    estimates, truth = replay_log(design, save(tmp_path, magnitudes), smooth=smooth), pd.read_csv(KUNDUR / "truth.csv")
    assert estimates[list(NEED_AN_ANGLE)].isna().all(axis=None)
    assert any("has no angle" in note for note in estimates.attrs["notes"])
    assert not estimates.attrs["warnings"]
    truth["load_angle_deg"] = wrap_degrees(truth.delta_deg - frames[:, V_ANG])
    errors = estimates[["load_angle_deg", "eq1_pu", "efd_pu"]] - truth
    errors = errors[~(truth.time - truth.time[0]).between(4.9, 5.6)]  # the fault, which the note excepts
    for name, limit in (("load_angle_deg", 0.2), ("eq1_pu", 0.003), ("efd_pu", 0.15)):
        assert np.sqrt(np.mean(errors[name].to_numpy() ** 2)) < limit, name


def test_the_files_of_a_log_without_an_angle_show_no_speed(cli, design_file, magnitudes, tmp_path):
    output, report, plot = (tmp_path / name for name in ("out.csv", "report.html", "plot.svg"))
    log = save(tmp_path, magnitudes)
    status, printed, _ = cli("replay", design_file("kundur-g3"), log, "-o", output, "--report", report, "--plot", plot)
    assert status == 0
    assert "band of the angle" not in printed
    written = pd.read_csv(output)
    assert set(written.columns[written.isna().any()]) == set(NEED_AN_ANGLE)
    assert "the rotor angle, the speed and their bands are unknown" in report.read_text()
    assert "Rotor speed" not in report.read_text()
    assert "unknown: the log has no angle" in plot.read_text()


@pytest.mark.parametrize("settings", [[], ["v_mag=1", "p=2", "q=3"]])
def test_a_column_that_could_be_the_angle_is_asked_about(frames, magnitudes, tmp_path, settings):
    path = save(tmp_path, magnitudes | {"Winkel": frames[:, V_ANG]})
    with pytest.raises(InputError, match=r"v_ang=NAME.*'Winkel'.*has_angle=false"):
        read(path, *settings)
    assert read(path, *settings, "v_ang=Winkel", "angle_unit=deg")[1].has_angle
    assert not read(path, *settings, "has_angle=false")[1].has_angle
    with pytest.raises(InputError, match="leave out either it or v_ang"):
        read(path, *settings, "has_angle=false", "v_ang=Winkel")


def test_a_mapped_name_is_found_in_any_case(magnitudes, tmp_path):
    path = save(tmp_path, magnitudes | {"MEAS_UGREL": magnitudes.pop("V (kV)")})
    assert np.allclose(read(path, "v_mag=Meas_UgRel")[0].frames[:, V_MAG], pd.read_csv(path).MEAS_UGREL)


def test_frames_without_an_angle_are_not_passed_on_to_a_live_stream(magnitudes, tmp_path):
    with pytest.raises(InputError, match="has no angle, which a live stream must have"):
        list(Log(save(tmp_path, magnitudes), None))


def recorder(time):
    """Ramps, whose mean over a period is their value at its middle. The angles wrap."""
    angles = {name: (start + 200 * time + 180) % 360 - 180 for name, start in (("v_ang_deg", 0), ("i_ang_deg", -20))}
    ramps = {"v_mag_kv": 11 + time / 10, "i_mag_a": 2e4 + 100 * time, "freq_hz": 60 + time, "ifd_pu": 2 + time}
    return {"time": time, **angles, **ramps}


def jittered(rate, seconds=4):
    steps = np.random.default_rng(0).uniform(0.96, 1.04, round(rate * seconds))
    return np.cumsum(steps) / rate


@pytest.mark.parametrize("block", [4 << 20, 3000])
@pytest.mark.parametrize("rate", [77, 208.3, 1000])
def test_a_fast_recorder_is_averaged_onto_the_grid_without_delay(tmp_path, monkeypatch, rate, block):
    monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", block)
    monkeypatch.setattr("rotorwatch.replay.log.SORT_WINDOW", 10)
    packets, log = read(save(tmp_path, recorder(jittered(rate))), "time_unit=s")
    frames, current = packets.frames[1:-1], packets.field_current[1:-1]
    assert len(frames) > 3.9 * RATE
    assert np.allclose(frames[:, TIME] * RATE, round(frames[0, TIME] * RATE) + np.arange(len(frames)))
    expected = recorder(frames[:, TIME])
    assert np.allclose(frames[:, FREQ], expected["freq_hz"], rtol=1e-9)
    assert np.allclose(current, expected["ifd_pu"], rtol=1e-9)
    assert np.allclose(frames[:, V_MAG], expected["v_mag_kv"], rtol=1e-3)
    assert np.abs((frames[:, I_ANG] - expected["i_ang_deg"] + 180) % 360 - 180).max() < 0.01
    assert any("averaged to pmu.rate" in note for note in log.notes)


def test_averaging_removes_ripple_and_invents_nothing_in_a_gap_or_a_drop_out(tmp_path):
    time = jittered(1000)
    time = time[(time < 1) | (time > 2)]
    voltage = np.where((np.arange(len(time)) % 50 == 0), 0, 11 + np.sin(2 * np.pi * 2 * RATE * time) / 10)
    columns = {name: values[::-1] for name, values in (recorder(time) | {"v_mag_kv": voltage}).items()}
    frames = read(save(tmp_path, columns), "time_unit=s")[0].frames
    assert not ((frames[:, TIME] > 1.01) & (frames[:, TIME] < 1.99)).any()
    assert np.abs(frames[np.abs(frames[:, TIME] % 1 - 0.5) < 0.45, V_MAG] - 11).max() < 0.01


@pytest.mark.parametrize("rate", [100, 120, 240, 3600])  # the last is a PMU's log with its time in minutes
def test_a_pmu_at_another_rate_is_warned_about_and_averaged_only_on_request(design, tmp_path, rate):
    path = save(tmp_path, recorder(np.arange(600) / rate))
    with pytest.warns(UserWarning) as caught:
        replay_log(design, path)
    assert any("but pmu.rate is" in str(warning.message) for warning in caught)
    assert np.allclose(np.diff(read(path, "average=true")[0].frames[:, TIME]), 1 / RATE)


def test_the_field_current_stays_with_its_frame_and_needs_a_base(tmp_path):
    columns = recorder(np.random.default_rng(0).permutation(100) / RATE)
    path = save(tmp_path, columns | {"rotor": columns.pop("ifd_pu") * 400})
    assert read(path)[0].field_current is None
    with pytest.raises(InputError, match="ifd_base=X"):
        read(path, "ifd=rotor")
    packets, _ = read(path, "ifd=rotor", "ifd_base=400")
    assert np.allclose(packets.field_current, 2 + np.arange(100) / RATE)


@pytest.mark.skipif(not mostar.FOLDER.exists(), reason="the field recordings are not here")
def test_the_field_voltage_of_a_real_machine_follows_its_measurement():
    design = design_filter(load_unit(mostar.UNIT_FILE))
    correlations = [mostar.field_agreement(design, log).correlation for log in mostar.FOLDER.glob("*.csv")]
    assert np.min(correlations) >= 0.97
