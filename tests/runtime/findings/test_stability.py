import json
from itertools import product

import numpy as np
import pytest

from rotorwatch import load_unit
from rotorwatch.devices.frames import I_ANG, I_MAG, MEASURED, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines import bench
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.replay.log import Packets
from rotorwatch.replay.playback import Playback
from rotorwatch.replay.scoring import load_truth
from rotorwatch.runtime.findings.health_review import HealthReviewer
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from tests.support import stability_cases as cases
from tests.support.outages import fault_frame, run
from tests.support.recordings import NAMES, SIMULATED, read_frames
from tests.support.stability_cases import ALARMS, AT, DATA, battered, borrowing, events_of, lossy, with_data_sheet

FIELD_LOST, SLIP = DATA / "field-lost-c", DATA / "slip-P60"


@pytest.fixture(scope="module")
def slow(designs):
    """At 30 frames/s, which is the quickest to simulate."""
    return designs("kundur-g1")


@pytest.fixture(scope="module")
def field_lost(slow):
    return cases.simulated(slow.unit, "loss-of-field", 10, power_pu=0.9)


@pytest.fixture(scope="module")
def slipping(slow):
    return cases.simulated(slow.unit, "pole-slip", 8, power_pu=0.9)


@pytest.mark.parametrize("name", NAMES)
def test_one_fault_is_one_disturbance_that_ends_by_itself(designs, name):
    frames, truth = read_frames(SIMULATED / name / "pmu.csv"), load_truth(SIMULATED / name / "truth.csv")
    design, frames = designs(name), frames[frames[:, TIME] < frames[0, TIME] + (11.9 if name == "kundur-g3" else 20)]
    least = frames[:, V_MAG].min() * 3**0.5 / design.unit.machine.rated_kv
    for seed, log in enumerate([frames, *(lossy(frames, seed) for seed in range(5))]):
        (event,) = events_of(design, log, "disturbance", *ALARMS)[1]
        assert event.start == pytest.approx(frames[fault_frame(frames), TIME], abs=0.15)
        assert event.raised < event.start + 0.3 and event.start + 3 < event.end < event.start + 11
        assert event.details["least_voltage_pu"] == pytest.approx(least, abs=0.1 if seed else 0.001)
        assert event.details["greatest_speed_pu"] == pytest.approx(truth["speed_pu"].max(), abs=2e-3)
        assert 20 < event.details["stability_margin_deg"] < 180


def test_a_disturbance_that_still_stands_is_up_to_date(design, frames):
    whole, _line_trip = events_of(design, frames, "disturbance")[1]
    (cut,) = events_of(design, frames[: fault_frame(frames) + 170], "disturbance")[1]
    assert cut.end is None and (cut.id, cut.details) == (whole.id, whole.details)


def test_a_fault_within_an_outage_shows_in_the_swing_after_it(design, frames):
    fault = fault_frame(frames)
    for length in (20, 60, 90):  # at 40, the swing of this mild fault stays under the least step
        event, _line_trip = events_of(
            design, np.delete(frames, slice(fault - 3, fault + length), axis=0), "disturbance"
        )[1]
        assert event.details["in_outage"] and event.start == pytest.approx(frames[fault - 4, TIME])
    assert not events_of(design, np.delete(frames[: fault - 3], slice(60, 150), axis=0), "disturbance")[1]


def test_a_close_fault_shows_after_an_outage_of_any_length(slow):
    frames, _ = cases.simulated(slow.unit, "fault", 6, 0.1, 0.1)
    for back in range(66, 120, 3):
        (event,) = events_of(slow, np.delete(frames, slice(58, back), axis=0), "disturbance")[1]
        assert event.details["in_outage"]


def test_two_faults_are_two_disturbances_even_in_a_log_that_begins_just_after_zero(slow):
    faults = tuple(bench.Event(kind="fault", at=at, length=0.08) for at in (1, 6))
    frames = run(Plant(slow.unit, bench.Bench(duration=7, event=faults)))[0][1:]
    first, second = events_of(slow, frames, "disturbance")[1]
    assert [first.start, first.end, second.start] == pytest.approx([1, 6, 6], abs=0.04)


def test_the_margin_shrinks_as_the_fault_lasts_longer(slow):
    margins = []
    for length in (0.05, 0.15, 0.22, 0.4):
        frames, truth = cases.simulated(slow.unit, "fault", 4, length, 0.0)
        margins.append(events_of(slow, frames, "disturbance")[1][0].details["stability_margin_deg"])
        assert (margins[-1] == 0) == bool(len(cases.half_turns(truth)))
    assert (np.diff(margins) < 0).all() and margins[-1] == 0


def test_spikes_loss_and_a_step_of_the_clock_are_no_disturbance_and_no_misfit(slow):
    calm = np.tile(run(Plant(slow.unit, bench.Bench(duration=5)))[0][:-1], (2000, 1))
    calm[:, TIME] = np.arange(len(calm)) / 30
    calm[1000:, [V_ANG, I_ANG]] += 70
    assert not events_of(slow, battered(calm, 30, 0), "disturbance", "misfit", *ALARMS)[1]


@pytest.mark.parametrize("name", ["steam-a", "steam-b", "steam-c", "steam-d"])
def test_a_lost_field_is_found_in_that_unit_alone_ahead_of_a_mho_relay(slow, name):
    unit, frames = load_unit(FIELD_LOST / f"{name}-datasheet.toml"), read_frames(FIELD_LOST / f"{name}.csv")
    answers = json.loads((FIELD_LOST / "answers.json").read_text())
    for log in (frames, *(lossy(frames, seed) for seed in range(10))):
        rows, events = events_of(borrowing(slow, unit), log, "loss_of_excitation", "misfit")
        if name != "steam-c":
            assert not events
            continue
        (event,), lost = events, answers["start"] + answers["units"][name]["field_lost_s"]
        relay = min(entered for entered, _ in cases.mho_times(unit, frames))
        assert lost - 0.2 < event.start < event.raised < lost + 2.5 < relay < lost + 5
        assert np.isfinite(rows["delta_deg"][(rows["time"] > lost) & (rows["time"] < lost + 5)]).all()


def test_the_slips_of_an_electromagnetic_simulation_are_counted(design):
    answers, frames = json.loads((SLIP / "answers.json").read_text()), read_frames(SLIP / "pmu.csv")
    for log in (frames, *(lossy(frames, seed) for seed in range(10))):
        (event,) = events_of(borrowing(design, load_unit(SLIP / "unit.toml")), log, *ALARMS, "misfit")[1]
        assert event.kind == "pole_slip" and event.details["slips"] == answers["slips"]
        assert 0 < event.raised - answers["start"] - answers["half_turn_apart_s"] < 0.3


def test_a_slip_is_found_from_any_data_sheet(slow, slipping):
    frames, truth = slipping
    for seed in range(12):
        (event,) = events_of(with_data_sheet(slow, seed), lossy(frames[:150], seed), *ALARMS, "misfit")[1]
        turns = cases.half_turns(truth)
        assert 0 <= event.raised - turns[0] < 0.3 and -3 <= event.details["slips"] - (turns < 5).sum() <= 0


def test_a_slowly_slipping_rotor_is_followed_without_its_field(slow):
    frames, truth = cases.simulated(slow.unit, "loss-of-field", 18, power_pu=0.45)
    rows, (field, slip) = events_of(slow, frames, *ALARMS)
    assert field.raised < AT + 2.5 and slip.details["slips"] == len(cases.half_turns(truth))
    assert (rows["status"] == MEASURED).all() and min(cases.coverage(rows, truth)) > 0.95
    assert np.abs(rows["speed_pu"] - truth["speed_pu"])[30:].max() < 0.003


def test_estimates_stop_before_they_go_wrong_in_a_fast_slip(slow, field_lost):
    frames, truth = field_lost
    for seed in range(8):
        rows, events = events_of(with_data_sheet(slow, seed), lossy(frames, seed), *ALARMS, "misfit")
        assert tuple(event.kind for event in events) == ALARMS and min(cases.coverage(rows, truth)) > 0.95
        assert cases.half_turns(truth)[0] - 0.1 < rows["time"][np.isfinite(rows["delta_deg"])].max() < 8
    assert np.isnan(events_of(slow, frames[240:])[0]["delta_deg"]).all()


def test_the_events_end_when_the_field_returns_or_the_breaker_opens(slow, field_lost):
    (event,) = events_of(slow, cases.simulated(slow.unit, "loss-of-field", 10, 2.0, power_pu=0.7)[0], *ALARMS)[1]
    assert AT + 2 < event.end < AT + 6
    tripped = field_lost[0].copy()
    tripped[240:, I_MAG] = 0
    assert [event.end for event in events_of(slow, tripped, *ALARMS)[1]] == pytest.approx([8, 8], abs=0.1)


@pytest.mark.parametrize("case", ["field_lost", "slipping"])
def test_neither_is_blamed_on_the_unit_file(slow, case, request):
    frames, design = lossy(request.getfixturevalue(case)[0], 1), with_data_sheet(slow, 1)

    def complaints(settings):
        engine = WatchedEngine([design], settings=settings)
        reviewer, codes = HealthReviewer(design.unit, engine, 0, "stream"), set()
        for second in np.array_split(frames, 8):
            engine.feed(second)
            reviewer.hold_against_unit(second)
            codes |= set(reviewer.review().warnings)
        return codes & {"restart", "region", "data", "misfit"}

    assert complaints(FindingSettings(enabled=False)) and not complaints(None)
    playback = Playback(design, [Packets(frames, np.full(len(frames), np.nan))])
    list(playback)
    assert not [text for text in playback.warnings if "check" in text or "region" in text]


def test_a_log_that_begins_in_a_slip_has_no_misfit(slow, slipping):
    assert [event.kind for event in events_of(slow, slipping[0][80:], *ALARMS, "misfit")[1]] == ["pole_slip"]


def test_a_filter_thrown_by_a_spike_after_an_outage_is_no_slip(slow):
    calm, thrown = run(Plant(slow.unit, bench.Bench(duration=6, power_pu=0.7, reactive_pu=0)))[0], 0
    for turn, gap in product(range(-175, 180, 5), (22, 27)):
        frames = np.delete(calm, slice(60, 60 + gap), axis=0)
        frames[60, [V_ANG, I_ANG]] += turn
        rows, events = events_of(with_data_sheet(slow, 0), frames, *ALARMS)
        thrown += np.nanmax(np.abs(rows["load_angle_deg"])) > 120
        assert not events
    assert thrown


def test_a_sound_unit_raises_neither(slow):
    for name, frames in cases.look_alikes(slow.unit):
        for seed, log in enumerate([frames, *(battered(frames, 30, seed) for seed in range(10))]):
            assert not events_of(with_data_sheet(slow, seed), log, *ALARMS)[1], name


def test_the_thresholds_can_be_set(slow, field_lost, slipping):
    def raised(frames, kind, **settings):
        return [event.raised for event in events_of(slow, frames, kind, settings=FindingSettings(**settings))[1]]

    lost, slip = field_lost[0], slipping[0]
    assert raised(lost, ALARMS[0], field_loss_delay_s=2)[0] == pytest.approx(AT + 2.15, abs=0.1)
    assert raised(lost, ALARMS[0]) and not raised(lost, ALARMS[0], field_loss_share=0.001)
    assert raised(slip[:70], "disturbance") and not raised(slip[:70], "disturbance", disturbance_step_pu=5)
    assert raised(slip[:90], ALARMS[1]) and not raised(slip[:90], ALARMS[1], slip_reach_pu=0.01)


@pytest.mark.parametrize("case", ["field_lost", "slipping"])
def test_frame_by_frame_gives_the_events_of_the_whole(slow, case, request):
    frames = lossy(request.getfixturevalue(case)[0], 0)
    whole, live = WatchedEngine([slow]), WatchedEngine([slow])
    whole.feed(frames)
    for frame in frames:
        live.feed(frame[None])
        live.standing()
    assert live.standing() == whole.standing() != [] and live.take_events() == whole.take_events()
