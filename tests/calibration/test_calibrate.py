import tomllib

import numpy as np
import pytest
from msgspec.structs import asdict, replace

from rotorwatch import InputError, load_unit
from rotorwatch.calibration.events import MAX_EVENTS, EventFinder
from rotorwatch.calibration.procedure import calibrate
from rotorwatch.devices.frames import EFD_IN, I_ANG, I_MAG, TIME, V_ANG, V_MAG, Frame
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.models import Classical, Gensal, TwoAxis
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance, Transformer
from rotorwatch.replay.log import Packets
from tests.support.calibration_cases import (
    RATING,
    STEAM_A,
    calibrated,
    data_sheet,
    figures,
    random_events,
    within_their_widths,
)
from tests.support.outages import run
from tests.support.planning_machines import HYDRO, STEAM, planning_unit
from tests.support.recordings import ROOT, read_frames
from tests.support.steady_gain import uncertified

SHEET, TRUE = load_unit(STEAM_A / "datasheet.toml"), load_unit(STEAM_A / "true.toml")
LOGS = sorted(STEAM_A.glob("event-*.csv"))
D_AXIS = {"H": 4, "xd1": 0.35, "Td10": 6}


@pytest.fixture
def events():
    return [read_frames(path) for path in LOGS]


def error(result, name, true=TRUE):
    return abs(getattr(result.after.machine, name) / getattr(true.machine, name) - 1)


def simulated(unit, *events):
    benches = [Bench(duration=8, seed=n, power_pu=0.5 + 0.3 * n, event=(event,)) for n, event in enumerate(events)]
    return [run(Plant(unit, bench)) for bench in benches]


def faults(unit):
    return simulated(unit, Event(kind="fault", at=2.01, size=0.4), Event(kind="fault", at=2.02, size=0.6))


def test_the_command_writes_a_unit_file_that_keeps_all_else(cli, tmp_path):
    old, new, page, record = (tmp_path / name for name in ("old.toml", "new.toml", "page.html", "unit.dyr"))
    old.write_text((STEAM_A / "datasheet.toml").read_text().replace("H = 7.512", "H = 7.512  # with the turbine"))
    status, output, _ = cli("calibrate", old, *LOGS, "-o", new, "--report", page, "--dyr", record, "--bus", "7")
    assert status == 0 and "Left as they were: xd, Td10" in output
    unit = load_unit(new)
    assert unit.machine.xq == pytest.approx(TRUE.machine.xq, rel=0.015)
    assert pytest.approx(TRUE.machine.H, rel=0.02) == unit.machine.H
    assert (unit.machine.xd, unit.machine.Td10) == (SHEET.machine.xd, SHEET.machine.Td10)
    assert 0.02 <= unit.tolerance.xq < 0.05 and unit.tolerance.angle_deg == DATA_SHEET.angle_deg
    assert "# with the turbine" in new.read_text()
    before, after = (tomllib.loads(path.read_text()) for path in (old, new))
    assert all(after[key] == before[key] for key in ("name", "pmu", "link"))
    assert record.read_text().startswith("7 'GENROU'") and "steam-a" in page.read_text()


def test_true_constants_are_confirmed_and_left_alone():
    result = calibrate(TRUE, LOGS[:3])
    assert result.after.machine == TRUE.machine and result.after.tolerance.xq < 0.1


def test_losses_disorder_spikes_and_frozen_frames_do_no_harm(events):
    random = np.random.default_rng(1)
    for frames in events:
        frames[[40, 200, 201], V_MAG] *= 1.3
        frames[[60, 250], I_ANG] += 120
        frames[300:304, 1:] = frames[299, 1:]
        frames[320, 1:], frames[330, TIME] = np.nan, 0
    result = calibrated(SHEET, [random.permutation(f[random.random(len(f)) > 0.2]) for f in events])
    assert error(result, "xq") < 0.04 and error(result, "H") < 0.03 and not result.warnings


def test_one_event_gives_wide_tolerances_that_hold_and_a_copy_adds_nothing(events):
    result = calibrated(SHEET, [events[0], events[0]])
    assert len(result.events) == 1 and result.left_out is None and result.after.tolerance.xq > 0.05
    assert all(within := within_their_widths(result, TRUE.machine)) and within


@pytest.mark.parametrize("tolerance", [SHEET.tolerance, Tolerance(xq=0.4, transients=0.03)])
def test_steady_data_changes_nothing_and_says_what_is_needed(events, tolerance):
    result = calibrated(replace(SHEET, tolerance=tolerance), [frames[:110] for frames in events])
    assert result.after.machine == SHEET.machine
    assert result.after.tolerance == (tolerance if tolerance.xq else DATA_SHEET)
    assert "little can be learnt" in result.warnings[0] and "line trip" in result.warnings[0]


@pytest.mark.parametrize(
    ("turn", "ratio", "cause"),
    [(30, 1, "turned by"), (-30, 1, "turned by"), (180, 1, "reverse_current = true"), (0, 0.6, "ratio")],
)
def test_wrong_wiring_is_refused(events, turn, ratio, cause):
    for frames in events:
        frames[:, I_ANG] += turn
        frames[:, I_MAG] *= ratio
    with pytest.raises(InputError, match=cause):
        calibrated(SHEET, events[1:3])


def test_events_that_no_machine_could_give_leave_the_tolerances_wide(events):
    for frames in events:
        frames[:, [I_MAG, I_ANG]] = np.roll(frames[:, [I_MAG, I_ANG]], 15, axis=0)
    result = calibrated(replace(SHEET, tolerance=Tolerance(xq=0.01)), events[2:])
    assert result.after.machine == SHEET.machine and result.after.tolerance == DATA_SHEET
    assert "cannot be trusted" in result.warnings[-1]


@pytest.mark.parametrize(
    ("machine", "transformer"),
    [
        (Gensal(**RATING, **D_AXIS, xl=0.1, xd=1.1, xq=0.7, xd2=0.22, Td20=0.04, Tq20=0.07, S10=0.1, S12=0.4), None),
        (
            TwoAxis(**RATING, **D_AXIS, xd=1.8, xq=1.7, xq1=0.55, Tq10=0.6),
            Transformer(high_kv=230, x=0.12, shift_deg=30),
        ),
        (Classical(**RATING, H=4, xd1=0.3), None),
    ],
    ids=["gensal", "two-axis behind a transformer", "classical"],
)
def test_the_other_models(machine, transformer):
    true = replace(TRUE, machine=machine, transformer=transformer)
    result = calibrated(data_sheet(np.random.default_rng(0), true), [frames for frames, _ in faults(true)])
    assert error(result, "H", true) < 0.05 and error(result, "xd1", true) < 0.05
    assert all(within_their_widths(result, true.machine))


def test_a_field_voltage_of_unknown_scale_gives_the_field_time_constant():
    logs = []
    for frames, truth in faults(TRUE):
        frames[:, EFD_IN] = truth["efd_pu"] / 2.7
        logs.append(frames)
    result = calibrated(SHEET, logs)
    assert error(result, "Td10") < 0.1 and all(within_their_widths(result, TRUE.machine))


def test_a_field_current_of_unknown_scale_gives_xd():
    runs, slow = faults(fast := replace(TRUE, pmu=replace(TRUE.pmu, rate=60))), TRUE.machine.Td10
    currents = [400 * (truth["efd_pu"] - slow * np.gradient(truth["eq1_pu"], truth["time"])) for _, truth in runs]
    result = calibrated(replace(SHEET, pmu=fast.pmu), [frames for frames, _ in runs], currents)
    assert error(result, "xd") < 0.06


def test_inertia_is_not_taken_from_a_swing_that_the_turbine_drives():
    result = calibrated(SHEET, [frames for frames, _ in simulated(TRUE, Event(kind="power-step", at=2, size=0.2))])
    assert result.after.machine.H == SHEET.machine.H and all(within_their_widths(result, TRUE.machine))


def test_a_log_without_an_angle_leaves_the_inertia_and_the_q_axis(events):
    for frames in events:
        frames[:, I_ANG], frames[:, V_ANG] = frames[:, I_ANG] - frames[:, V_ANG] + 90, 90
    result = calibrated(SHEET, events[2:])
    assert all(asdict(result.after.machine)[name] == getattr(SHEET.machine, name) for name in ("H", "xq", "Tq10"))
    assert result.after.tolerance.xq == DATA_SHEET.xq and any("angle" in note for note in result.notes)


def test_the_largest_events_are_found_in_a_long_log(events):
    random, count, finder = np.random.default_rng(0), 30 * 3600, EventFinder(SHEET)
    frames = np.tile(events[0][0], (count, 1))
    frames[:, TIME] = np.arange(count) / 30
    frames[:, V_MAG] *= 1 + 1e-3 * random.standard_normal(count)
    for number in range(1, 16):
        frames[6670 * number :][:3, [V_MAG, I_MAG]] *= 1 - 0.02 * number, 1 + 0.1 * number
    finder.read("long", (Packets(part, np.full(len(part), np.nan)) for part in np.array_split(frames, 50)))
    assert finder.found == 15
    starts = [event.frames[0, TIME] for event in finder.events]
    assert starts == pytest.approx([6670 * number / 30 - 4 for number in range(16 - MAX_EVENTS, 16)], abs=0.3)


def test_a_wrong_rate_and_the_infinite_bus_model_are_refused():
    with pytest.raises(InputError, match=r"pmu\.rate is 60"):
        calibrate(replace(SHEET, pmu=replace(SHEET.pmu, rate=60)), LOGS)
    [on_bus, *_] = (path for path in (ROOT / "examples").glob("*.toml") if '"infinite-bus"' in path.read_text())
    with pytest.raises(InputError, match="infinite-bus model cannot be calibrated"):
        calibrate(load_unit(on_bus), LOGS)


@pytest.mark.parametrize(("model", "constants"), [("gentpj", STEAM), ("genqec", HYDRO)], ids=["gentpj", "genqec"])
@pytest.mark.slow
def test_a_wrong_data_sheet_of_an_air_gap_model_is_improved(model, constants):
    """A likelihood that is not divided by `_shrinkage` puts this GENTPJ's saturation 70 % high."""
    true = planning_unit(model, constants, 60)
    *events, check = random_events(np.random.default_rng(0), true, 12)
    sheet = replace(data_sheet(np.random.default_rng(0), true), tolerance=DATA_SHEET)
    result = calibrated(sheet, [frames for frames, _ in events])
    before, after = (figures(uncertified(unit), *check) for unit in (sheet, result.after))
    assert before.rmse > 1 and after.rmse < 0.5 and after.in_band > 0.95 and error(result, "xq2", true) < 0.03


def test_a_salient_gentpj_is_written_back_as_one(cli, tmp_path):
    planning, unit = ROOT / "tests/data/planning", tmp_path / "gen-102-1.toml"
    cli("import", planning / "gentpj.dyd", planning / "plant.raw", "-o", tmp_path, "--rate", 60)
    true, logs, new = load_unit(unit), [tmp_path / "1.csv", tmp_path / "2.csv"], tmp_path / "new.toml"
    for log, (frames, _) in zip(logs, faults(true), strict=True):
        np.savetxt(log, frames[:, :6], delimiter=",", header=",".join(Frame._fields[:6]), comments="")
    unit.write_text(unit.read_text().replace("= 0.68", "= 0.8"))
    status, out, err = cli("calibrate", unit, *logs, "-o", new, "--dyr", tmp_path / "new.dyr")
    found = load_unit(new).machine
    assert status == 0 and type(found) is type(true.machine), err
    assert (found.Kis, found.curve, found.Tq10) == (0.06, "quadratic", 0)
    assert found.xq == found.xq1 == pytest.approx(0.68, rel=0.08), out + err
    assert "'GENTPJ1'" in (tmp_path / "new.dyr").read_text()
