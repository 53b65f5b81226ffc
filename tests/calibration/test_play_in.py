"""The play-in against the simulator, whose equations are written apart from it, and against ANDES."""

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch import InputError, load_unit
from rotorwatch.calibration.play_in import measure, play_in
from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Transformer
from tests.conftest import KUNDUR
from tests.devices.machines.test_machines import MACHINES, unit_of

UNIT = load_unit(KUNDUR / "unit.toml")


def changed(unit, **factors):
    values = {key: factor * getattr(unit.machine, key) for key, factor in factors.items()}
    return replace(unit, machine=replace(unit.machine, **values))


def recorded(unit, kind="line-trip", **event):
    plant = Plant(unit, Bench(duration=5, noise=False, event=(Event(kind=kind, **event),)))
    return np.array([plant.step()[0] for _ in range(plant.frames)])


def error(unit, measured):
    return abs(measured.rms(play_in(unit, measured)))


@pytest.mark.parametrize("model", MACHINES)
def test_every_model_follows_its_simulation_and_a_wrong_inertia_shows(model):
    unit = unit_of(model)
    measured = measure(unit, recorded(unit))
    assert measured.spikes == 0
    assert error(unit, measured) < min(0.002, error(changed(unit, H=1.2), measured) / 3)


def test_a_transformer_and_a_reversed_current_are_allowed_for():
    step_up = Transformer(high_kv=400, x=0.12, r=0.004, tap=1.04, shift_deg=30)
    unit = replace(unit_of("genroe", reverse_current=True), transformer=step_up)
    measured = measure(unit, recorded(unit))
    assert measured.power[0].real == pytest.approx(0.8, abs=0.01)
    assert error(unit, measured) < min(0.002, error(replace(unit, transformer=None), measured) / 3)


def test_a_measured_field_voltage_is_used_and_shows_a_wrong_xd():
    unit = unit_of("gensal", field_voltage=True)
    measured = measure(unit, recorded(unit, "voltage-step", size=0.05))
    assert error(unit, measured) < min(0.001, error(changed(unit, xd=1.15), measured) / 10)


def test_an_exciter_at_its_ceiling_does_not_hide_wrong_constants():
    measured = measure(UNIT, recorded(UNIT, "fault", size=0.5))
    assert error(UNIT, measured) < min(0.008, error(changed(UNIT, H=1.15, xd1=1.15), measured) / 3)


def test_wrong_constants_show_on_another_simulators_fault(frames):
    measured = measure(UNIT, frames)
    true = error(UNIT, measured)
    assert true < 0.007
    for factors in ({"H": 1.15}, {"H": 0.85}, {"xd1": 1.2, "xq1": 0.8}):
        assert error(changed(UNIT, **factors), measured) > 1.5 * true


def test_losses_and_spikes_are_bridged_and_not_scored(frames):
    frames[0, V_MAG] *= 2
    frames[100, V_ANG] += 180
    frames[500, I_MAG] *= 3
    frames[600, [V_MAG, I_MAG]] = 0
    frames[700, [V_ANG, I_ANG]] += 10
    lost = np.random.default_rng(0).random(len(frames)) < 0.2
    lost[::100] = False
    frames[lost, TIME + 1 :] = np.nan
    measured = measure(UNIT, frames)
    assert measured.spikes == 4 and measured.lost == pytest.approx(lost.sum(), abs=3)
    assert measured.time[0] > frames[0, TIME]
    assert error(UNIT, measured) < 0.01


def test_the_grid_may_be_off_its_nominal_frequency(frames):
    nominal = error(UNIT, measure(UNIT, frames))
    frames[:, [V_ANG, I_ANG]] += 360 * 0.2 * (frames[:, [TIME]] - frames[0, TIME])
    assert error(UNIT, measure(UNIT, frames)) == pytest.approx(nominal, rel=0.05)


def test_an_event_without_frames_or_voltage_is_refused(frames):
    with pytest.raises(InputError, match="has 0 usable frames"):
        measure(UNIT, frames * np.nan)
    frames[:60, [V_MAG, I_MAG]] = 0
    with pytest.raises(InputError, match="opens with no voltage"):
        play_in(UNIT, measure(UNIT, frames))
