"""From messages to what a browser is told, on a clock that the test turns."""

import json
import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rotorwatch.views.live import history, roster, snapshots
from rotorwatch.views.live.messages import COLUMNS, LARGEST_RECORD, LONGEST_TEXT, MOST_EVENTS
from tests.views.live.messages import OFFLINE, ONLINE, estimate, event, health, table

# As release 2285ea4 writes it.
RELEASED_HEALTH = (
    b'{"name":"g","clock":"wall","condition":"tracking","connected":true,"packets":{"accepted":90},"frames":{},'
    b'"rejections":{},"restarts":0,"unsent":0,"arrival_probability":0.9,"delay_s":0.02,"clock_offset_s":0.01,'
    b'"warnings":{}}'
)


class Viewer:
    """`now` is both the viewer's monotonic time and the service's clock."""

    def __init__(self, *names):
        self.now, self.trouble = 1000.0, None
        self.roster = roster.Roster(names, self.now)

    def hear(self, topic, payload, retained=False):
        self.roster.hear(f"rotorwatch/{topic}", payload, retained, self.now)

    def view(self, name=None):
        feed = SimpleNamespace(roster=self.roster, broker="broker", problem=lambda _: self.trouble)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(snapshots, "time", SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.now))
            return json.loads(snapshots.Snapshots(feed).get(name))

    def rows(self):
        return {row["name"]: row for row in self.view()["units"]}

    def states(self):
        return {name: row["state"] for name, row in self.rows().items()}

    def track(self, name="g", **changes):
        self.hear(f"{name}/estimate", estimate(self.now))
        self.hear(f"{name}/health", health(self.now, self.now, **changes))


@pytest.fixture
def viewer():
    return Viewer()


def test_the_gravest_come_first_and_say_why(viewer):
    viewer.track("dead")
    viewer.now += 6
    for name in ("g10", "g2"):
        viewer.track(name)
    viewer.track("lossy", warnings={"link": "60% of the frames are usable"})
    viewer.track("slipping", events=[event("oscillation", 1), event("pole_slip", 2, text="It slipped.")])
    assert [(name, row["level"], row["why"]) for name, row in viewer.rows().items()] == [
        ("slipping", "alarm", ["Pole slip", "Oscillation"]),
        ("dead", "no data", ["Silent"]),
        ("lossy", "check", ["Frames lost"]),
        ("g2", "normal", []),
        ("g10", "normal", []),
    ]
    assert viewer.rows()["slipping"]["text"] == "It slipped."


@pytest.mark.parametrize(
    ("seconds", "messages", "state"),
    [
        (4.1, lambda now: [], "Silent"),
        (4.1, lambda now: [("health", health(now, now - 4.1))], "Silent"),
        (4.1, lambda now: [("health", health(now, condition="stale", clock="stream"))], "No frames"),
        (1, lambda now: [("estimate", estimate(now, status="stale"))], "No frames"),
        (4.1, lambda now: [("estimate", estimate(now, status="predicted"))], "No frames"),
        (0.1, lambda now: [("status", OFFLINE)], "Service down"),
        (0.1, lambda now: [("health", health(None, condition="stopped"))], "Service down"),
        (60, lambda now: [("health", health(now, now)), ("estimate", estimate(now - 59))], "Behind"),
    ],
)
def test_no_number_outlives_its_stream(viewer, seconds, messages, state):
    viewer.track()
    row = viewer.rows()["g"]
    assert (row["state"], row["angle"]["value"], row["point"]["p_mw"]) == ("Tracking", 41.5, 612.3)
    viewer.now += seconds
    for leaf, payload in messages(viewer.now):
        viewer.hear(f"g/{leaf}", payload)
    row, unit = viewer.rows()["g"], viewer.view("g")["unit"]
    assert (row["level"], row["state"], row["angle"], row["point"]) == ("no data", state, None, None)
    assert (unit["states"], unit["point"]["live"]) == (None, False)
    assert unit["point"]["age"] == pytest.approx(0 if state == "Behind" else seconds)
    viewer.now += 0.1
    viewer.track()  # even a last will that nobody has overwritten gives way to estimates
    assert viewer.states() == {"g": "Tracking"}


def test_nothing_is_live_without_the_broker(viewer):
    viewer.track(arrival_probability=1)
    viewer.trouble = "gone"
    row = viewer.rows()["g"]
    assert (row["state"], row["angle"], row["point"], row["arrived"]) == ("Unknown", None, None, None)


def test_a_retained_record_is_of_no_age_until_estimates_date_it(viewer):
    viewer.hear("g/status", ONLINE, retained=True)
    viewer.hear("g/health", health(viewer.now, viewer.now), retained=True)
    viewer.hear("g/estimate", estimate(viewer.now), retained=True)
    unit = viewer.view("g")["unit"]
    assert (unit["state"], unit["point"]["age"], unit["link"]["age"], unit["series"]) == ("Silent", None, None, None)
    for later, age, live in ((2, 2, True), (3600, 3600, False), (-3600, None, False)):
        viewer.hear("g/estimate", estimate(viewer.now + later))
        point = viewer.view("g")["unit"]["point"]
        assert (point["age"], point["live"]) == (age, live)


def test_the_stream_clock_is_not_held_against_the_hosts(viewer):
    for second in range(3):
        viewer.now += 1
        viewer.hear("g/estimate", estimate(20.0 * second))
        viewer.hear("g/health", health(viewer.now, 20.0 * second - 1, clock="stream"))
    row = viewer.rows()["g"]
    assert (row["state"], row["point"]["age"]) == ("Tracking", 0)


def test_a_released_service_is_shown_without_what_it_does_not_say(viewer):
    viewer.hear("g/health", RELEASED_HEALTH)
    viewer.hear("g/estimate", estimate(viewer.now))
    row = viewer.rows()["g"]
    assert (row["level"], row["point"], row["arrived"]) == ("normal", None, 0.9)
    viewer.now += 26
    viewer.hear("g/estimate", estimate(viewer.now))
    assert viewer.rows()["g"]["why"] == ["No health"]


def test_a_machine_at_rest_needs_no_attention_but_shows_no_numbers(viewer):
    viewer.hear("g/estimate", estimate(viewer.now, status="stale"))
    viewer.hear("g/health", health(viewer.now, condition="standstill", warnings={"standstill": "no voltage"}))
    row = viewer.rows()["g"]
    assert (row["level"], row["state"], row["angle"]) == ("normal", "Standstill", None)


@pytest.mark.parametrize("names", [(), ("a", "b")])
def test_a_worker_takes_only_its_own_units_down(names):
    viewer = Viewer(*names)
    for worker, name in (("F.1", "a"), ("F.2", "b"), ("F.3", "c")):
        viewer.hear(f"{worker}/status", ONLINE, retained=True)
        viewer.hear(f"{worker}/health", health(viewer.now))
        viewer.hear("F/estimates", table([name], viewer.now))
    everyone = dict.fromkeys(names or "abc", "Tracking")
    assert viewer.states() == everyone  # before any unit's health has named its worker
    viewer.hear("a/health", health(viewer.now, fleet="F.1", valid_s=23))
    viewer.now += 1
    viewer.hear("F.1/status", OFFLINE)
    assert viewer.states() == everyone | {"F.1": "Service down", "a": "Service down"}
    assert viewer.rows()["F.1"]["is_fleet"] and (viewer.view("c")["unit"] is None) == bool(names)


def test_an_event_stands_until_it_is_known_to_be_over(viewer):
    def why(after):
        viewer.now += after
        viewer.track()  # whose record lists no event
        return viewer.rows()["g"]["level"], viewer.rows()["g"]["why"]

    viewer.hear("g/event", event("pole_slip", 5).as_json())
    assert why(0.5) == ("alarm", ["Pole slip"])  # that record may have been written first
    assert why(2) == ("check", ["Pole slip (over)"])
    assert why(300) == ("normal", [])
    assert [(each["over"], each["end"]) for each in viewer.view("g")["unit"]["events"]] == [(True, None)]

    viewer.hear("g/event", event("disturbance", 400, 401).as_json())
    viewer.track(events=[event("disturbance", 400)])
    assert viewer.rows()["g"]["why"] == ["Disturbance (over)"]


def test_a_separation_befalls_all_its_units(viewer):
    for name in "abc":
        viewer.track(name)
    for end, level in ((None, "alarm"), (9, "check")):
        viewer.hear("a/event", event("separation", 5, end, groups=[["a"], ["b", "unheard"]]).as_json())
        assert {name: row["level"] for name, row in viewer.rows().items()} == {"a": level, "b": level, "c": "normal"}


def test_junk_is_counted_and_everything_is_bounded(monkeypatch):
    monkeypatch.setattr(roster, "MOST_UNITS", 3)
    viewer = Viewer()
    for leaf in ("status", "health", "estimate", "estimates", "event"):
        for junk in (b"\xff", b'{"x":' + b"[" * 100_000, b"[]", b" " * (4 * LARGEST_RECORD + 1)):
            viewer.hear(f"junk/{leaf}", junk)
    viewer.hear("junk/estimate", estimate(1e300))
    viewer.hear("F/estimates", table(["a"], 1).replace(b'["a"]', b'["a", "b"]'))
    viewer.hear("%00/status", ONLINE)
    assert viewer.rows() == {}
    viewer.hear("F/estimates", table(list("abcde"), viewer.now))
    viewer.hear("a/event", event("pole_slip", -1, text="x" * 100_000).as_json())
    for start in range(100):
        viewer.hear("a/event", event("disturbance", start, start).as_json())
    events = viewer.view("a")["unit"]["events"]
    assert (len(events), events[0]["title"], len(events[0]["text"])) == (MOST_EVENTS, "Pole slip", LONGEST_TEXT)
    assert viewer.view()["unused"] == {
        "not JSON": 10,
        "wrong keys or values": 6,
        "too large": 5,
        "columns of unequal length": 1,
        "no valid name": 1,
        "beyond 3 units": 1,
    }
    viewer.hear("a/health", b"")  # a retired unit's record is deleted, and its place goes to another
    viewer.hear("new/status", ONLINE)
    assert set(viewer.rows()) == {"b", "c", "new"} and viewer.view("new")["unit"]["series"] is None


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3), st.lists, max_leaves=3
)
GOOD = {
    "health": health(1000, 1000, [event("separation", 1, groups=[["g"]])], fleet="F"),
    "estimate": estimate(1000),
    "estimates": table(["g"], 1000),
    "event": event("misfit", 1).as_json(),
}


@settings(max_examples=50)
@given(st.sampled_from(sorted(GOOD)), st.data())
def test_no_value_of_any_key_breaks_the_views(leaf, data):
    viewer, message = Viewer(), json.loads(GOOD[leaf])
    viewer.track()
    message[data.draw(st.sampled_from(sorted(message)))] = data.draw(VALUES)
    viewer.hear(f"g/{leaf}", json.dumps(message).encode())
    assert viewer.view("g")["unit"]["name"] == "g" and viewer.view()["problem"] is None


STEPS = st.sampled_from([0.03125, 0.125, 0.125, 1, 100, 180, -50])
ROWS = st.tuples(
    st.integers(0, 2), STEPS, st.none() | st.integers(-180, 180), st.sampled_from(["row", "table", "read"])
)


@given(st.lists(ROWS, max_size=60))
def test_the_history_keeps_every_peak_and_every_gap(rows):
    kept, clocks, runs = history.History(3), defaultdict(float), defaultdict(list)
    for slot, step, angle, way in rows:
        clocks[slot] += step
        runs[slot] = [*(runs[slot] if step > 0 else []), (math.floor(clocks[slot] / history.BIN_S), angle)]
        row = (clocks[slot], angle, *[1] * (len(COLUMNS) - 2))
        if way == "table":
            kept.add_table(np.array([slot]), 0, np.array([row], float))
        else:
            kept.add(slot, 0, row)
        if way == "read":
            kept.latest(slot)
    for slot, run in runs.items():
        wanted = defaultdict(list)
        for number, angle in run:
            if angle is not None and number > run[-1][0] - history.BINS:
                wanted[number].append(angle)
        series = kept.series(slot)
        angles, first = series["states"]["load_angle_deg"], round(series["start"] / series["step"])
        found = {first + k: pair for k, pair in enumerate(zip(angles["low"], angles["high"], strict=True))}
        assert max(found) == run[-1][0]
        assert {number: pair for number, pair in found.items() if not np.isnan(pair[0])} == {
            number: (min(values), max(values)) for number, values in wanted.items()
        }
