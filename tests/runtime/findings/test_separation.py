"""On made-up estimates, so that each trouble of a real site can be had alone."""

import numpy as np
import pytest
from msgspec.structs import replace

import rotorwatch
from rotorwatch.devices.frames import ESTIMATE_ROW, PREDICTED, STALE
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.runtime.findings.events import Ledger, final_states
from rotorwatch.runtime.findings.separation import Separation
from rotorwatch.runtime.findings.settings import FindingSettings
from tests.conftest import UNITS

UNIT, EPOCH = rotorwatch.load_unit(UNITS["kundur-g1"]), 1767225600
HALF_TURN_S = 11  # of `runaway`


def still(t):
    return 0 * t


def runaway(t):
    return 180 * np.clip(t - 10, 0, 2) ** 2


def swinging(t):
    return 0.5 * np.sin(np.radians(runaway(t))) + 0.3 * ((t > 10) & (t < 10.1))


def rows_of(index, angle=still, current=still, rate=30, span=(0, 20), loss=0.0, jump=still):
    """The grid is 0.2 Hz off nominal, and each unit has a standing angle of its own."""
    time = np.arange(span[0] * rate, span[1] * rate) / rate
    rows = np.zeros(len(time), ESTIMATE_ROW)
    rows["time"], rows["unit"], rows["vq"], rows["iq"] = EPOCH + time, index, 1, 0.8 + current(time)
    rows["delta_deg"] = wrap_degrees(angle(time) + jump(time) + 72 * time + 150 * index)
    rows["speed_pu"] = 1 + (np.gradient(angle(time), time) + 72) / (360 * 60)
    rows["status"][np.random.default_rng(index).random(len(time)) < loss] = PREDICTED
    return rows


def events(*tables, lags=None, arrivals=None, **settings):
    ledger, rows = Ledger(), np.concatenate(tables)
    units = [replace(UNIT, name=name) for name in "abcdefgh"[: len(tables)]]
    watcher = Separation(units, ledger, FindingSettings(**settings))
    arrivals = rows["time"] + (0 if lags is None else np.array(lags)[rows["unit"]]) if arrivals is None else arrivals
    for part in np.array_split(rows[np.argsort(arrivals, kind="stable")], 1 if lags is None else 97):
        watcher.watch(part)
    watcher.finish()
    return final_states(ledger.take())


def site():
    return [
        rows_of(0, loss=0.2),
        rows_of(1, rate=10, span=(3, 20)),
        rows_of(2, runaway, swinging, rate=50, loss=0.2),
        rows_of(3, rate=120, span=(0, 9)),
    ]


def test_it_is_raised_at_half_a_turn_and_ends_in_step():
    (event,) = events(*site())
    assert (event.unit, event.details["groups"]) == ("c", [["c"], ["a", "b"]])
    assert 10 <= event.start - EPOCH < 10.2 and HALF_TURN_S <= event.raised - EPOCH < HALF_TURN_S + 0.2
    assert 12 < event.end - EPOCH < 14.5


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_different_units_rows_does_not_matter(seed):
    assert events(*site(), lags=np.random.default_rng(seed).uniform(0, 1.4, 4)) == events(*site())


def test_nothing_later_than_raised_is_used():
    (event,) = events(*site())
    assert [e.raised for e in events(*(rows[rows["time"] <= event.raised] for rows in site()))] == [event.raised]
    assert not events(*(rows[rows["time"] < HALF_TURN_S + EPOCH - 0.02] for rows in site()))


def test_the_settings_choose_the_units_and_the_angle():
    assert not events(*site(), together=(("a", "b"), ("c", "d")))
    assert not events(*site(), together=()) and not events(*site(), enabled=False)
    assert events(*site(), together=(("b", "c"),))[0].details["groups"] == [["c"], ["b"]]
    assert events(*site(), separation_deg=405)[0].raised - EPOCH == pytest.approx(11.55, abs=0.11)


def fault(t):
    return 0.6 * np.sin(7 * t) * ((t > 10) & (t < 16))


INNOCENT = {
    "a swing that holds": {"angle": lambda t: 130 * np.sin(np.pi * np.clip(t - 10, 0, 4)), "current": fault},
    "another grid": {"angle": lambda t: 100 * t, "current": fault},
    "another grid that kept pace for a while": {"angle": lambda t: 40 * np.maximum(t - 10, 0), "current": fault},
    "a clock that runs away": {"angle": runaway},
    "a clock that steps twice": {"jump": lambda t: 170 * (t > 10.3) + 170 * (t > 10.8)},
    "a restart on a spike": {"angle": lambda t: 2000 * np.clip(t - 10.5, 0, 0.18), "current": fault},
    "a trip": {"angle": runaway, "current": lambda t: -0.8 * (t > 10)},
    "a start": {"angle": lambda t: 200 * np.minimum(t, 12), "current": lambda t: -0.8 * (t < 12)},
}


@pytest.mark.parametrize("case", INNOCENT)
@pytest.mark.parametrize("others", [1, 3])
def test_these_are_no_separation(case, others):
    around = still if case == "a clock that runs away" else fault
    angle = still if "steps" not in case else lambda t: 20 * np.sin(7 * t) * (t > 10)
    assert not events(rows_of(0, **INNOCENT[case]), *(rows_of(1 + n, angle, around) for n in range(others)))


def test_one_spike_is_no_evidence_against_a_clock():
    assert not events(rows_of(0), rows_of(1, runaway, lambda t: 1.0 * (np.abs(t - 10.5) < 0.01)))


def test_turns_are_not_guessed_across_an_outage():
    rows = rows_of(1, runaway, swinging)
    rows["status"][306:345] = STALE
    assert not events(rows_of(0), rows)


@pytest.mark.parametrize("error", [-1e9, -18, 18, 3e8])
@pytest.mark.parametrize("since", [0, 3])
def test_one_wrong_clock_does_not_blind_the_others(error, since):
    tables = [rows_of(0), rows_of(1), rows_of(2, runaway, swinging), rows_of(3)]
    arrivals = np.concatenate(tables)["time"]
    tables[0]["time"][30 * since :] += error
    assert [event.details["groups"] for event in events(*tables, arrivals=arrivals)] == [[["c"], ["b", "d"]]]


def test_a_stranger_does_not_hide_a_separation():
    stranger = rows_of(0, lambda t: 30 * t)
    found = events(stranger, rows_of(1, still, swinging), rows_of(2, runaway, swinging))
    assert [event.details["groups"] for event in found] == [[["c"], ["b"]]]
