from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch import load_unit
from rotorwatch.devices.frames import I_ANG, TIME
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from tests.conftest import KUNDUR, needs_field_data
from tests.runtime.findings.test_misfit import told
from tests.support.recordings import FIELD, read_frames
from tests.support.swings import Grid, Station, forced, oscillations, plant_frames, sine

RATE = 60
NEIGHBOURS = {
    "plain": {},
    "high-gain regulator": {"avr_gain": 200, "avr_lead": 1, "exciter_lag": 0.02},
    "stabiliser": {"avr_gain": 400, "avr_lead": 0.3, "stabiliser_gain": 20},
    "fast governor": {"valve_lag": 0.1, "turbine": (0, 0.3), "droop": 0.04},
}


@pytest.fixture(scope="module")
def sheet(design):
    return told(design, H=1.15, xd=1.16, xq=0.88, xd1=1.15, xq1=0.89, xd2=1.13, Td10=0.86, Tq10=0.87)


@pytest.fixture(scope="module")
def grid(design):
    return Grid([Station(design.unit, 0.6 + 0.1j, **controls) for controls in ({}, *NEIGHBOURS.values())], 0.2, 0.2)


def sources(events):
    return [event.details["source"] for event in events]


@pytest.mark.parametrize("hertz", [0.2, 0.5, 1.1, 2.0])
@pytest.mark.parametrize("door", ["governor", "exciter"])
def test_the_source_is_blamed_and_no_bystander(sheet, grid, door, hertz):
    source, *bystanders = forced(grid, 0, door, hertz, 0.05, sine(RATE, 50, hertz))
    size = np.abs(grid.gain(0, door, hertz)[0, :2])
    for loss in (0.0, 0.2):
        (event,) = oscillations(sheet, source, loss)
        assert (event.details["source"], event.details["damping_ratio"], event.end) == (door, None, None)
        assert event.details["frequency_hz"] == pytest.approx(hertz, rel=0.01) and 9 < event.start < 13
        assert 0.9 < event.details["size_mw"] / (900 * 0.05 * size[0] / np.hypot(*size)) < 1.3  # the onset overshoots
        said = {each for frames in bystanders for each in sources(oscillations(sheet, frames, loss))}
        assert "outside" in said and said <= {"outside", "unknown"}


def test_the_rigs_plant_is_blamed_when_first_published(design, sheet):
    engine = WatchedEngine([sheet])
    engine.feed(plant_frames(design.unit, "exciter", 0.8, 0.05, 18))
    assert sources(event for event in engine.take_events() if event.kind == "oscillation") == ["exciter"]


def test_a_ringdown_has_its_eigenvalues_damping_and_no_source(design, sheet):
    grid, pulse = Grid([Station(design.unit, 0.6)], 0.1, 0.1), 1.0 * (np.abs(np.arange(60 * RATE) / RATE - 10) < 0.06)
    hertz, damping = grid.modes()[0]
    for loss in (0.0, 0.2):
        (event,) = oscillations(sheet, grid.frames(0, "load", pulse)[0], loss)
        assert event.details["frequency_hz"] == pytest.approx(hertz, rel=0.02) and sources([event]) == ["unknown"]
        assert event.details["damping_ratio"] == pytest.approx(damping, rel=0.1) and 9.8 < event.start < event.end


def test_a_long_swing_is_one_event_that_ends_with_it(sheet, grid):
    frames = forced(grid, 0, "governor", 0.7, 0.03, sine(RATE, 500, 0.7, 100, 400))[0]
    (event,) = oscillations(sheet, np.delete(frames, slice(200 * RATE, 203 * RATE), axis=0), 0.2)
    assert 99 < event.start < 102 and 400 < event.end < 420 and sources([event]) == ["governor"]


def test_a_long_silence_ends_the_event_where_the_frames_stopped(sheet, grid):
    frames = forced(grid, 0, "governor", 0.7, 0.03, sine(RATE, 130, 0.7))[0]
    first, second = oscillations(sheet, frames[(frames[:, TIME] < 40) | (frames[:, TIME] > 105)])
    assert first.end == pytest.approx(40, abs=0.1) and second.start > 104 and second.end is None


@pytest.mark.parametrize(("door", "size"), [("load", 0.0), ("load", 0.02), ("governor", 0.03)])
def test_ambient_noise_raises_nothing(sheet, grid, door, size):
    noise = size * np.random.default_rng(0).standard_normal(300 * RATE)
    assert not [event for frames in grid.frames(0, door, noise)[:3] for event in oscillations(sheet, frames, 0.2)]


def test_nothing_is_blamed_under_a_misfit_or_without_an_angle(sheet, grid):
    frames = forced(grid, 0, "governor", 0.7, 0.03, sine(RATE, 40, 0.7))[0]
    blind = WatchedEngine([sheet])
    blind.do_without_angle()
    blind.feed(frames)
    frames[:, I_ANG] += 180
    for events, words in ((blind.standing(), "angle"), (oscillations(sheet, frames), "misfit")):
        (event,) = [event for event in events if event.kind == "oscillation"]
        assert sources([event]) == ["unknown"] and words in event.text


def test_the_least_size_can_be_set(sheet, grid):
    frames = forced(grid, 0, "governor", 0.7, 0.03, sine(RATE, 40, 0.7))[0]
    for least, count in ((0.02, 1), (0.05, 0)):
        engine = WatchedEngine([sheet], settings=FindingSettings(oscillation_least_pu=least))
        engine.feed(frames)
        assert sum(event.kind == "oscillation" for event in engine.standing()) == count


def test_units_that_swing_together_are_looked_at_in_turn(design):
    frames, raised = read_frames(KUNDUR / "pmu.csv"), []
    for number in range(12):
        named = SimpleNamespace(**vars(told(design)) | {"unit": replace(design.unit, name=f"g{number}")})
        raised += [event.raised for event in oscillations(named, frames)]
    assert len(raised) == 12 and np.ptp(raised) > 1


@needs_field_data
@pytest.mark.parametrize(
    ("log", "hertz", "source"),
    [
        ("incidents/governor-0.65/steam-a.csv", 0.65, "governor"),
        ("incidents/governor-0.65/steam-c.csv", 0.65, "outside"),
        ("incidents/exciter-1.1/steam-c.csv", 1.1, "exciter"),
        ("incidents/exciter-1.1/steam-a.csv", 1.1, "outside"),
        ("field/contest-2634/case-2.csv", 1.19, "governor"),
        ("field/contest-2634/case-3.csv", 0.379, "outside"),
        ("field/contest-2634/case-12.csv", 0.37, "outside"),  # its second harmonic is the larger
    ],
)
def test_other_simulators_swings_are_read_with_data_sheet_constants(designs, log, hertz, source):
    log, lender = FIELD.parent / log, designs("kundur-g1")
    unit = load_unit(log.parent / "unit.toml" if "case" in log.name else log.parents[1] / f"{log.stem}-datasheet.toml")
    design = SimpleNamespace(unit=unit, gain=lender.gain, schedule=lender.schedule)
    for loss in (0.0, 0.2):
        (event,) = oscillations(design, read_frames(log), loss)
        assert (event.details["frequency_hz"], event.details["source"]) == (pytest.approx(hertz, rel=0.02), source)
