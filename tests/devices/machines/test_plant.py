import math

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from rotorwatch import load_unit
from rotorwatch.devices.frames import Frame
from rotorwatch.devices.machines.bench import Bench
from rotorwatch.devices.machines.instrument import Instrument
from rotorwatch.devices.machines.plant import TRUTH_KEYS, Plant
from rotorwatch.devices.machines.unit import Transformer
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.errors import InputError
from rotorwatch.files import convert
from tests.conftest import UNITS
from tests.support import single_machine
from tests.support.other_simulators import unit_of
from tests.support.recordings import replay

KUNDUR, THESIS = load_unit(UNITS["kundur-g3"]), load_unit(UNITS["thesis-generator"])
OFF = {"enabled": False}


def plant(*events, unit=KUNDUR, **keys):
    return Plant(unit, convert({"noise": False, "event": events} | keys, Bench, "bench.toml"))


def run(plant):
    frames, truths = zip(*(plant.step() for _ in range(plant.frames)), strict=True)
    return Frame(*np.array(frames).T), {key: np.array([truth[key] for truth in truths]) for key in TRUTH_KEYS}


def power(frames):
    """Complex, per unit on Kundur's rating."""
    return 3e-3 / 900 * frames.v_mag_kv * frames.i_mag_a * np.exp(1j * np.radians(frames.v_ang_deg - frames.i_ang_deg))


def volts(frames):
    return frames.v_mag_kv * 3**0.5 / 20


def test_a_fault_agrees_with_andes():
    saved = np.genfromtxt(single_machine.SAVED, delimiter=",", names=True)
    found = single_machine.differences({key: saved[key] for key in saved.dtype.names})
    assert np.ptp(saved["delta_deg"]) > 50 and found["delta_deg"] < 0.01
    assert found["time"] < 1e-7 and found["efd_pu"] < 1e-3 and found["tm_pu"] < 1e-5


@pytest.mark.parametrize("model", ["classical", "gensal", "two-axis"])
def test_each_model_rests_until_a_fault_swings_it(model):
    _, truth = run(plant({"kind": "fault", "at": 0.5}, unit=unit_of(model), duration=1))
    before = truth["time"] < 0.5
    assert all(np.ptp(truth[key][before]) < 1e-9 for key in TRUTH_KEYS[1:])
    assert truth["delta_deg"].max() > truth["delta_deg"][0] + 3


def test_the_pmu_sees_the_high_side_of_the_transformer():
    unit = replace(KUNDUR, transformer=Transformer(high_kv=400, x=0.1, tap=1.05, shift_deg=30))
    frames, truth = run(plant(unit=replace(unit, pmu=replace(unit.pmu, reverse_current=True)), duration=0.1))
    high = 1 - 0.1j * (0.8 - 0.2j)
    assert frames.v_mag_kv == approx(abs(high) * 420 / 3**0.5) and frames.v_ang_deg == approx(30 + np.angle(high, True))
    assert power(frames) == approx(-high * (0.8 + 0.2j)) and truth["load_angle_deg"] == approx(truth["delta_deg"])


def test_the_window_is_a_triangle_of_two_cycles_about_the_stamp():
    frames, _ = run(
        plant({"kind": "fault", "at": 0.1}, unit=replace(KUNDUR, pmu=replace(KUNDUR.pmu, rate=120)), duration=0.2)
    )
    dip = 1 - volts(frames)[10:15]
    assert dip / dip[-1] == approx([0, 1 / 8, 1 / 2, 7 / 8, 1], abs=0.05) and dip[0] == approx(0, abs=1e-9)


def test_a_phasor_off_nominal_has_its_frequency_and_no_lag():
    instrument = Instrument(KUNDUR, None)
    for k in range(-8, 8):
        instrument.record(k / 480, (k + 1) / 480, np.exp(1j * math.tau * (k + 0.5) / 480), 1)
    frame = instrument.report(0)
    assert frame.freq_hz == approx(61, abs=0.005) and frame.v_ang_deg == approx(0, abs=1e-9)


@pytest.mark.parametrize("unit", [KUNDUR, THESIS], ids=["phasors", "thesis"])
def test_the_seed_decides_the_noise(unit):
    first, again, other = (np.array(run(plant(unit=unit, noise=True, seed=n, duration=0.5))[0]) for n in (1, 1, 2))
    assert first.tobytes() == again.tobytes() != other.tobytes()


def test_a_line_trip_widens_the_angle_at_the_same_power():
    frames, truth = run(plant({"kind": "line-trip", "at": 0.1}))
    assert truth["delta_deg"][-180:].mean() > truth["delta_deg"][0] + 8
    assert power(frames)[-180:].real.mean() == approx(0.8, abs=0.005)  # it is still swinging


def test_a_load_step_is_first_taken_by_the_machine():
    frames, truth = run(plant({"kind": "load-step", "at": 0.1, "size": 0.3}, duration=0.3))
    assert power(frames)[8].real > 0.85 and truth["speed_pu"][-1] < 0.9997


def test_steps_and_set_points_move_the_voltage_and_the_power_alike():
    steps = [{"kind": "voltage-step", "at": 0, "size": 0.05}, {"kind": "power-step", "at": 0, "size": 0.1}]
    frames, _ = run(plant(*steps, governor={"T2": 0.3, "T3": 1}))
    assert volts(frames)[-1] == approx(1.045, abs=0.005) and power(frames)[-1].real == approx(0.9, abs=0.005)
    steered = plant(governor={"T2": 0.3, "T3": 1}, duration=1)
    steered.set_points(voltage_pu=1.03, stabiliser_pu=0.02, power_pu=0.9)
    assert run(steered)[0].i_mag_a == approx(frames.i_mag_a[:61])


def test_a_field_ramp_rises_for_its_length():
    _, truth = run(plant({"kind": "field-ramp", "at": 0.2, "length": 0.5, "size": 0.4}, exciter=OFF, duration=1))
    assert truth["efd_pu"] - truth["efd_pu"][0] == approx(0.4 * np.clip(truth["time"] - 0.2, 0, 0.5))
    assert truth["eq1_pu"][-1] > truth["eq1_pu"][0] + 0.005


def angle_errors(design, frames, truth):
    rows = replay(design, np.array(frames).T)
    return np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"]))[60:], rows[60:]


def test_a_machine_without_field_draws_vars_and_falls_out_of_step(design):
    frames, truth = run(plant({"kind": "loss-of-field"}, duration=7, noise=True))
    assert not truth["efd_pu"][60:].any() and power(frames)[240].imag < -0.3 and truth["speed_pu"][-1] > 1.02
    errors, rows = angle_errors(design, frames, truth)
    assert errors[:210].max() < 1 and not (errors > rows["delta_band_deg"]).any()


def test_a_pole_slip_holds_its_fault_until_the_rotor_passes_the_bus(design):
    frames, truth = run(plant({"kind": "pole-slip"}, duration=3, noise=True))
    angle = np.unwrap(truth["delta_deg"], period=360) - np.angle(1 - 0.3j * (0.8 - 0.2j), True)
    slipped = np.argmax(angle > 180)
    assert np.abs(power(frames)[62 : slipped - 1].real).max() < 0.01 < abs(power(frames)[slipped + 2].real)
    assert angle[-1] > 360 and angle_errors(design, frames, truth)[0].max() < 2


def test_a_set_point_acts_one_cycle_after_the_last_stamp_and_is_limited():
    steered = plant(governor=OFF)
    steered.step()
    steered.set_points(power_pu=50)
    assert steered.latency == approx(1 / 60) and [steered.step()[1]["tm_pu"] for _ in "ab"] == approx([0.8, 1.2])


@pytest.mark.parametrize("bad", [{"voltage_pu": math.nan}, {"voltage_pu": "1"}, {"voltage_pu": True}, {"self": 1}])
def test_a_bad_set_point_changes_nothing(bad):
    steered = plant(governor=OFF)
    with pytest.raises(InputError):
        steered.set_points(power_pu=0.5, **bad)
    assert steered.step()[1]["tm_pu"] == approx(steered.step()[1]["tm_pu"])


def test_the_thesis_generator_returns_from_a_kick():
    frames, truth = run(plant(unit=THESIS, initial_kick={"delta_deg": 10, "ed1_pu": 0.1}, duration=4))
    assert truth["delta_deg"][0] - truth["delta_deg"][-1] == approx(10, abs=0.01)
    assert frames.p_pu[-1] == approx(1, abs=1e-3) and frames.efd_pu == approx(0.5) and len(frames.time) == 41


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": THESIS, "event": [{"kind": "line-trip"}]}, r"event\[0\]: no line-trip"),
        ({"unit": THESIS, "power_pu": 0.5}, "power_pu: the infinite-bus"),
        ({"unit": unit_of("classical"), "event": [{"kind": "loss-of-field"}]}, "no field winding"),
        ({"unit": unit_of("gensal"), "initial_kick": {"ed1_pu": 0.1}}, "no E′d"),
        ({"exciter": OFF, "event": [{"kind": "voltage-step", "size": 0.1}]}, "switched off"),
        ({"event": [{"kind": "load-step"}]}, "needs the key `size`"),
        ({"event": [{"kind": "fault", "size": 30}]}, "between 0 and 1"),
        ({"event": [{"kind": "fault", "at": 11}]}, "never happen"),
        ({"event": [{"kind": "line-trip"}] * 2}, "island"),
        ({"exciter": {"EMAX": 1}}, "widen EMIN and EMAX"),
        ({"governor": {"T1": 1e-6}}, "too short"),
    ],
)
def test_what_cannot_be_simulated_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        plant(**keys)


def test_an_ideal_pmu_shows_a_fault_whole_in_the_frame_at_its_start():
    bench = convert({"duration": 1.1, "noise": False, "event": [{"kind": "fault", "at": 1}]}, Bench, "bench.toml")
    ideal = Plant(KUNDUR, bench, ideal_pmu=True)
    sharp, windowed = (volts(run(each)[0]) for each in (ideal, Plant(KUNDUR, bench)))
    start = round(KUNDUR.pmu.rate)
    assert ideal.latency == 0 and sharp[:start] == approx(1) and sharp[start] < 0.7
    assert windowed[start] == approx((1 + sharp[start]) / 2, abs=0.01)
