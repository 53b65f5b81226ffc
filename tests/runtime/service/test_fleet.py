import json
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import Frame
from rotorwatch.devices.frames import joined
from rotorwatch.devices.wire.json_tables import TableCodec
from rotorwatch.runtime.findings import paced_engine
from rotorwatch.runtime.findings.events import final_states
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from rotorwatch.runtime.service.frame_samples import FrameSamples
from rotorwatch.runtime.service.site import Worker, load_site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from tests.support.fleet import fleet_messages, write_site
from tests.support.recordings import replay
from tests.support.servers import Listener, wait_until

UNITS = 12


def by_unit(tables):
    rows = defaultdict(list)
    for columns in tables:
        for values in zip(*columns.values(), strict=True):
            row = dict(zip(columns, values, strict=True))
            rows[row.pop("unit")].append(row)
    return rows


def test_two_workers_publish_what_one_does_and_what_replay_does(
    design, design_file, frames, mosquitto, processes, tmp_path
):
    messages, _ = fleet_messages(frames[250:400], UNITS, 0.0, 0.08)
    (tmp_path / "design.json").write_text(design_file("kundur-g3").read_text())
    for name in ("one", "two"):
        write_site(tmp_path, mosquitto, UNITS, f'fleet = "{name}", clock = "stream"').rename(tmp_path / f"{name}.toml")
    services = [processes.start("run", tmp_path / "one.toml")]
    services += [processes.start("run", tmp_path / "two.toml", "--worker", f"{number}/2") for number in (1, 2)]
    with Listener(mosquitto) as listener:
        for label in ("one", "two.1", "two.2"):
            listener.await_state(label, "online")
        for payload in [*(payload for _, payload in messages), b'{"unit": ["nobody"], "time": [0]}', b"[" * 99]:
            listener.client.publish("pmu/one", payload)
            listener.client.publish("pmu/two", payload)
        for label, service in zip(("one", "two.1", "two.2"), services, strict=True):
            wait_until(lambda: listener.latest(label, "health")["packets"] == {"unknown_unit": 1, "malformed": 1})  # noqa: B023
            service.terminate()
            listener.await_state(label, "offline")
        one, two = (by_unit(listener.messages[f"rotorwatch/{name}/estimates"]) for name in ("one", "two"))
    assert one == two and len(one) == UNITS
    sent = by_unit(json.loads(payload) for _, payload in messages)
    for name, rows in one.items():
        assert [row["delta_deg"] for row in rows] == list(
            replay(design, np.array([Frame(**row) for row in sent[name]]))["delta_deg"]
        )


def test_each_unit_has_one_worker_and_the_shares_are_even(design, mosquitto, tmp_path):
    site = write_site(tmp_path, mosquitto, 900, 'fleet = "f"')
    shares = [SiteEstimator(load_site(site, lambda _: design, Worker(number, 3))[0]).names for number in (1, 2, 3)]
    assert sorted(name for share in shares for name in share) == sorted(f"g{index}" for index in range(900))
    assert min(map(len, shares)) > 260


column = st.lists(st.none() | st.floats() | st.sampled_from(["a", "b", "c"]), max_size=3)


@given(st.dictionaries(st.sampled_from(["unit", "time", "v_mag_kv", "x"]), column | st.none()))
def test_any_table_is_read_or_refused(columns):
    try:
        table = TableCodec(["a"], [0], ["b"]).decode(json.dumps(columns).encode())
    except ValueError:
        assert columns != {"unit": [], "time": []}
    else:
        assert (len(table.frames), len(table.unknown)) == (columns["unit"].count("a"), columns["unit"].count("c"))


def test_a_short_column_is_not_spread_over_the_units():
    with pytest.raises(ValueError, match="v_mag_kv has 1 values for 2"):
        TableCodec(["a"], [0], []).decode(b'{"unit": ["a", "a"], "time": [1, 2], "v_mag_kv": [11]}')


def test_a_paced_fleet_gives_the_estimates_and_events_of_an_unpaced_one(
    design, frames, mosquitto, tmp_path, monkeypatch
):
    monkeypatch.setattr(paced_engine, "RESPONSES", 1)
    site = load_site(write_site(tmp_path, mosquitto, UNITS, 'fleet = "f"'), lambda _: design)[0]
    paced, plain = SiteEstimator(site), WatchedEngine(site.designs)
    ours, theirs, events, most_held, most_behind = [], [], [], 0, 0
    for now, payload in fleet_messages(frames, UNITS, 1e9, 0.08)[0]:
        table = site.fleet.codec.decode(payload)
        theirs.append(plain.feed(table.frames, np.full(len(table.frames), now), table.owners, True))
        ours.append(paced.receive_table(payload, now))
        most_held = max(most_held, len(theirs[-1]) - len(ours[-1]))
        if round(now * 60) % 60 == 0:
            ours.append(paced.catch_up())
        most_behind = max(most_behind, paced.engine.oscillations_behind_s)
        events += paced.engine.take_events()
    ours.append(paced.finish(now))
    theirs += [plain.advance(now), plain.finish()]
    assert most_held > 0 and most_behind > 1 and not paced.behind
    assert site.fleet.codec.encode(joined(*ours)) == site.fleet.codec.encode(joined(*theirs))
    events = final_states(events + paced.engine.take_events())
    assert {event.id: event for event in events} == {event.id: event for event in plain.take_events()}
    assert Counter(event.kind for event in events)["oscillation"] > UNITS / 2


def test_findings_with_no_spare_time_stay_within_their_bound(design, frames, mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr(paced_engine, "READINGS_WAIT_S", 11.0)
    site = load_site(write_site(tmp_path, mosquitto, 2, 'fleet = "f"'), lambda _: design)[0]
    estimator = SiteEstimator(site)
    for now, payload in fleet_messages(frames, 2, 1e9, 0.08)[0]:
        estimator.receive_table(payload, now)
    assert 10.9 < estimator.engine.oscillations_behind_s <= 11
    assert "behind" in estimator.review_fleet(Health(name="f", clock="wall")).warnings


@given(st.lists(st.lists(st.integers(0, 2), max_size=90), max_size=4))
def test_a_sample_is_a_units_first_frames_however_the_tables_are_cut(tables):
    samples, sent = FrameSamples(3), [owner for table in tables for owner in table]
    frames = np.repeat(np.arange(float(len(sent)))[:, None], len(Frame._fields), axis=1)
    for table, part in zip(
        tables, np.split(frames, np.cumsum([len(table) for table in tables], dtype=int)), strict=False
    ):
        samples.add_table(part, np.array(table, int))
    for unit in range(3):
        assert samples.so_far(unit)[:, 0].tolist() == [at for at, owner in enumerate(sent) if owner == unit][:60]


def test_a_null_in_a_column_is_a_missing_value():
    table = TableCodec(["a"], [0], []).decode(b'{"unit": ["a", "a"], "time": [1, 2], "v_mag_kv": [null, 11]}')
    np.testing.assert_equal(table.frames[:, :2], [[1, np.nan], [2, 11]])
