import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rotorwatch
from rotorwatch.devices.frames import I_ANG, Frame
from rotorwatch.replay.output import write_columns
from rotorwatch.runtime.findings.events import Ledger, final_states
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from tests.conftest import KUNDUR
from tests.support.recordings import read_frames
from tests.support.servers import Listener, wait_until

NAME = KUNDUR.name
TURNED = read_frames(KUNDUR / "pmu.csv") + 30 * np.eye(len(Frame._fields))[I_ANG]


@pytest.fixture
def log(tmp_path):
    write_columns(tmp_path / "turned.csv", dict(zip(Frame._fields[:6], TURNED.T, strict=False)))
    return tmp_path / "turned.csv"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_the_ledger_reports_an_event_when_raised_and_when_ended_under_one_id():
    ledger = Ledger()
    ledger.open("g", "misfit", 1, 1.5, "first", cause="a")
    ledger.amend("g", "misfit", "second", cause="b")
    ledger.close("g", "misfit", 3)
    ledger.close("g", "misfit", 4)
    raised, ended = ledger.take()
    assert raised.id == ended.id and raised.end is None and not ledger.take()
    assert final_states([raised, ended])[0].as_dict() == {
        **{"id": raised.id, "unit": "g", "kind": "misfit", "start": 1, "end": 3, "raised": 1.5},
        **{"text": "second", "cause": "b"},
    }


def test_replay_batch_and_the_api_give_the_same_events(cli, design, design_file, log, tmp_path):
    status, _, err = cli("replay", design_file(NAME), log, "--events", tmp_path / "e.jsonl")
    events = lines(tmp_path / "e.jsonl")
    assert status == 0 and "warning: misfit:" in err and "misfit" in [event["kind"] for event in events]
    assert cli("batch", design_file(NAME), log, "-o", tmp_path / "out", "--workers", 1)[0] == 0
    assert [lines(path) for path in (tmp_path / "out").rglob("*.events.jsonl")] == [events]
    with pytest.warns(UserWarning, match="misfit"):
        assert rotorwatch.replay_log(design, log).attrs["events"] == events
    estimator = rotorwatch.Estimator(design)
    for frame in read_frames(log):
        estimator.push(Frame(*frame))
    estimator.finish()
    assert [event.as_dict() for event in final_states(estimator.events())] == events


def test_the_file_is_written_when_nothing_happened(cli, design_file, tmp_path):
    (tmp_path / "calm.csv").write_text("".join((KUNDUR / "pmu.csv").read_text().splitlines(True)[:200]))
    assert cli("replay", design_file(NAME), tmp_path / "calm.csv", "--events", tmp_path / "e.jsonl")[0] == 0
    assert (tmp_path / "e.jsonl").read_bytes() == b""


@settings(max_examples=15)
@given(cuts=st.lists(st.integers(0, len(TURNED)), max_size=30), seed=st.integers(0, 99))
def test_it_does_not_matter_how_the_frames_are_cut(design, cuts, seed):
    frames = TURNED[np.random.default_rng(seed).random(len(TURNED)) > 0.2]
    whole, parts = WatchedEngine([design]), WatchedEngine([design])
    rows = np.concatenate([parts.feed(part) for part in np.split(frames, sorted(cuts))])
    assert np.array_equal(whole.feed(frames)["delta_band_deg"], rows["delta_band_deg"])
    assert whole.take_events() == parts.take_events() != []


def test_the_service_publishes_the_events_of_a_replay(cli, design_file, log, mosquitto, processes, tmp_path):
    link = ("--loss", 0.2, "--delay", "0.01:0.1", "--seed", 2)
    cli("replay", design_file(NAME), log, "--events", tmp_path / "e.jsonl", *link)
    processes.start("run", design_file(NAME), "--broker", mosquitto.url, "--clock", "stream")
    with Listener(mosquitto) as listener:
        listener.await_state(NAME, "online")
        assert cli("publish", log, "--unit", NAME, "--broker", mosquitto.url, "--speed", 20, *link)[0] == 0

        def heard():
            return {event["id"]: event for event in listener.messages[f"rotorwatch/{NAME}/event"]}

        wait_until(lambda: heard() == {event["id"]: event for event in lines(tmp_path / "e.jsonl")})
        assert "misfit" in [event["kind"] for event in heard().values()]
        wait_until(lambda: any("misfit" in each["warnings"] for each in listener.messages[f"rotorwatch/{NAME}/health"]))
