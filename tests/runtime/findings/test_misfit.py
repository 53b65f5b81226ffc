from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.scoring import load_truth
from rotorwatch.runtime.findings.events import final_states
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from tests.conftest import KUNDUR
from tests.support.recordings import NAMES, SIMULATED, read_frames
from tests.support.spikes import with_spikes

SHEET = ("H", "xd", "xq", "xd1", "xq1", "xd2", "Td10", "Tq10", "Td20", "Tq20")


def told(design, tolerance=DATA_SHEET, **factors):
    constants = {key: getattr(design.unit.machine, key) * factor for key, factor in factors.items()}
    unit = replace(design.unit, machine=replace(design.unit.machine, **constants), tolerance=tolerance)
    return SimpleNamespace(unit=unit, gain=design.gain, schedule=design.schedule)


def watched(design, frames, loss=0.0, seed=0):
    engine = WatchedEngine([design])
    rows = engine.feed(frames[np.random.default_rng(seed).random(len(frames)) >= loss])
    return rows, [event for event in final_states(engine.take_events()) if event.kind == "misfit"]


def causes(*arguments):
    return [event.details["cause"] for event in watched(*arguments)[1]]


def changed(frames, turn=0.0, current=1.0, voltage=1.0):
    frames = frames.copy()
    frames[:, I_ANG] += turn
    frames[:, [I_MAG, V_MAG]] *= current, voltage
    return frames


@pytest.mark.parametrize("turn", [30, -30])
@pytest.mark.parametrize("name", NAMES)
def test_a_turned_current_is_found_at_the_fault(designs, name, turn):
    frames = changed(read_frames(SIMULATED / name / "pmu.csv"), turn)
    for loss in (0.0, 0.2):
        (event,) = watched(told(designs(name)), frames, loss)[1]
        assert event.details["cause"] == "turned_current" and ("ahead" in event.text) == (turn > 0)
        assert event.end is None and 4.9 < event.start - frames[0, TIME] < 6.1 and event.raised - event.start < 0.45


@pytest.mark.parametrize("name", NAMES)
def test_right_wiring_raises_none_with_true_or_data_sheet_constants(designs, name):
    frames, random = read_frames(SIMULATED / name / "pmu.csv"), np.random.default_rng(0)
    for seed in range(20):
        assert not causes(told(designs(name), Tolerance()), with_spikes(frames, seed), 0.2 * (seed % 2), seed)
        errors = 1 + random.choice([-1, 1], len(SHEET)) * random.uniform(0.1, 0.2, len(SHEET))
        try:
            sheet = told(designs(name), **dict(zip(SHEET, errors, strict=True)))
        except ValueError:  # no machine has such constants
            continue
        assert not causes(sheet, frames, 0.2 * (seed % 2), seed)


@pytest.mark.parametrize(
    ("wiring", "cause"),
    [
        ({"turn": 180}, "reversed_current"),
        ({"turn": 60}, "turned_current"),
        ({"current": 0.5}, "wrong_ratio"),
        ({"current": 3}, "wrong_ratio"),
        ({"voltage": 3**0.5}, "wrong_ratio"),
    ],
)
def test_the_cause_is_named(design, frames, wiring, cause):
    assert causes(design, changed(frames, **wiring)) == [cause]


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wrong_inertia_is_found_unless_the_tolerance_allows_it(design, frames, factor):
    (event,) = watched(told(design, H=factor), frames)[1]
    assert event.details["cause"] == "wrong_constants" and "check H" in event.text
    assert not causes(told(design, Tolerance(transients=1), H=factor), frames)


@pytest.mark.parametrize("turn", [30, -30])
def test_the_band_holds_the_truth_once_a_misfit_stands(design, frames, turn):
    rows, (event,) = watched(told(design, Tolerance()), changed(frames, turn))
    error = np.abs(wrap_degrees(rows["delta_deg"] - load_truth(KUNDUR / "truth.csv")["delta_deg"]))
    inside = error <= rows["delta_band_deg"]
    assert inside[rows["time"] > event.raised].all() and not inside[180:290].any()


def test_a_misfit_ends_when_the_wiring_is_put_right(design, frames):
    later = frames.copy()
    later[:, TIME] += 22
    for turn in (30, 180):
        rows, (event,) = watched(design, np.vstack([changed(frames, turn), later]))
        assert later[0, TIME] < event.end < later[330, TIME] and rows["delta_band_deg"][-1] < 8


def test_a_step_of_the_pmus_clock_is_no_misfit(design, frames):
    for step in (3, 20, 90):
        shifted = frames.copy()
        shifted[150:, [V_ANG, I_ANG]] += step
        assert not causes(design, shifted)


def test_a_unit_behind_its_transformer_is_judged_too(designs):
    design = designs("steam-unit")
    frames, _ = simulate(design.unit, Scenario(duration=4, fault=(2.01, 0.08)))
    assert not causes(design, frames) and causes(design, changed(frames, -30)) == ["turned_current"]
