import csv
import json

import numpy as np
import pandas as pd
import pytest

from rotorwatch import load_design
from rotorwatch.devices.frames import Frame
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.replay.archive import Result, write_summary
from rotorwatch.replay.archive_tasks import EVENTS_FILE, Options, Task
from rotorwatch.replay.incident import reconstruct
from rotorwatch.replay.job import Job, Outcome
from tests.conftest import KUNDUR
from tests.support.recordings import ROOT, read_frames
from tests.support.servers import Listener, wait_until

SLIPS, KEPT = (ROOT / "tests/data/incidents" / case for case in ("fault-slips", "fault-kept"))
NAMES, START, HALF_TURN_APART_S = [f"steam-{letter}" for letter in "abcd"], 1767225600, 4.644


@pytest.fixture
def named(design_file, tmp_path):
    """Another 900 MVA machine's design serves for all, which is no closer than a data sheet and saves designing."""

    def write(name, source="kundur-g1"):
        path = tmp_path / f"{name.encode().hex()}.json"
        path.write_text(design_file(source).read_text().replace(f'"{source}"', json.dumps(name)))
        return path

    return write


def pairs(named, folder=SLIPS):
    return [file for name in NAMES for file in (named(name), folder / f"{name}.csv")]


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def separations(events):
    return [event for event in events if event["kind"] == "separation"]


@pytest.mark.parametrize("loss", [0, 0.2])
def test_only_the_late_clearing_separates_the_areas(named, loss):
    def found(folder):
        links = [LossyLink(loss, (0.01, 0.1), seed) for seed in range(4)]
        jobs = [Job(load_design(named(n)), folder / f"{n}.csv", link=k) for n, k in zip(NAMES, links, strict=True)]
        return separations(reconstruct(jobs).events)

    (event,) = found(SLIPS)
    assert event["groups"] == [NAMES[:2], NAMES[2:]] and 0 < event["raised"] - START - HALF_TURN_APART_S <= 0.3
    assert not found(KEPT)


def test_each_units_events_are_its_replays_in_the_same_words(cli, named, tmp_path):
    status, out, _ = cli("incident", *pairs(named), "--events", tmp_path / "all.jsonl")
    assert status == 0 and "Separation: steam-a, steam-b against steam-c, steam-d" in out
    events = [event for event in lines(tmp_path / "all.jsonl") if event["kind"] != "separation"]
    for name in NAMES:
        _, alone, _ = cli("replay", named(name), SLIPS / f"{name}.csv", "--events", tmp_path / "one.jsonl")
        own = lines(tmp_path / "one.jsonl")
        assert own == [event for event in events if event["unit"] == name]
        assert all(event["text"] in alone and event["text"] in out for event in own) and own


def test_logs_may_differ_in_format_rate_start_and_gaps(cli, named, tmp_path):
    log = pd.read_csv(SLIPS / "steam-c.csv")
    fine = pd.DataFrame({"time": START + np.arange(2 * len(log) - 1) / 60})
    for name in log.columns[1:]:
        values = np.unwrap(log[name], period=360) if name.endswith("deg") else log[name]
        fine[name] = np.interp(fine["time"], log["time"], values)
    fine.drop([*range(40), *range(150, 160)]).to_parquet(tmp_path / "c.parquet")
    files = named("a"), SLIPS / "steam-a.csv", named("c", "kundur-g3"), tmp_path / "c.parquet"
    assert cli("incident", *files, "--events", tmp_path / "e.jsonl")[0] == 0
    (event,) = separations(lines(tmp_path / "e.jsonl"))
    assert event["groups"] == [["a"], ["c"]] and 0 < event["raised"] - START - HALF_TURN_APART_S <= 0.3


def test_bad_arguments_are_named_and_nothing_is_written(cli, named, tmp_path):
    late = pd.read_csv(SLIPS / "steam-b.csv")
    late.assign(time=late["time"] + 3600).to_csv(tmp_path / "late.csv", index=False)
    first = named("a"), SLIPS / "steam-a.csv"
    for rest, complaint in [
        ([named("b")], "do not make pairs"),
        (first, "2 designs are for a unit named 'a'"),
        ([named("b"), tmp_path / "late.csv"], "late.csv begins at 2026-01-01 01:00:00.000 UTC"),
    ]:
        status, _, error = cli("incident", *first, *rest, "--events", tmp_path / "e.jsonl")
        assert status == 2 and complaint in error and not (tmp_path / "e.jsonl").exists()


def test_the_service_publishes_the_separation_that_incident_finds(cli, named, mosquitto, processes, tmp_path):
    cli("incident", *pairs(named), "--events", tmp_path / "e.jsonl")
    (expected,) = separations(lines(tmp_path / "e.jsonl"))
    processes.start("run", *map(named, NAMES), "--broker", mosquitto.url, "--clock", "stream")
    logs = {name: read_frames(SLIPS / f"{name}.csv") for name in NAMES}
    with Listener(mosquitto) as listener:
        for name in NAMES:
            listener.await_state(name, "online")
        for start in range(0, len(logs["steam-a"]), 30):  # each unit in turn runs a second ahead
            for name, frames in logs.items():
                for frame in frames[start : start + 30].tolist():
                    listener.client.publish(f"pmu/{name}", encode_frame(Frame(*frame)))
                wait_until(lambda: len(listener.estimates(name)) >= len(frames[: start + 30]))  # noqa: B023
        topic = f"rotorwatch/{expected['unit']}/event"
        assert wait_until(lambda: separations(listener.messages[topic])) == [expected]


@pytest.mark.parametrize(
    ("findings", "complaint"),
    [
        ('together = [["a", "z"]]', "'z' is not a unit"),
        ('together = [["a", "b"], ["b", "a"]]', "listed 2 times"),
        ('together = [["a"]]', "two or more"),
        ("separation_deg = 10", "between 90 and 720"),
    ],
)
def test_a_site_files_findings_are_checked(cli, named, tmp_path, findings, complaint):
    units = ", ".join(f"{{ design = '{named(name)}' }}" for name in "ab")
    (tmp_path / "site.toml").write_text(f"unit = [{units}]\n[findings]\n{findings}")
    status, _, error = cli("run", tmp_path / "site.toml")
    assert status == 2 and complaint in error


def test_an_archives_events_are_one_table_that_a_spreadsheet_will_not_run(tmp_path):
    def result(log, start, **details):
        event = {"id": "1", "unit": "=g", "kind": "misfit", "start": start, "end": None, "raised": start, "text": "-"}
        task = Task(KUNDUR, tmp_path / log, None, Options(), tmp_path / log)
        return Result(task, "done", Outcome("=g", {}, 0, [], [], [], [event | details]))

    write_summary(tmp_path, [result("a", START + 9), result("b", START, cause="@x")])
    first, second = csv.DictReader((tmp_path / EVENTS_FILE).read_text("utf-8-sig").splitlines())
    assert [first[key] for key in ("unit", "start_utc", "cause")] == ["'=g", "2026-01-01 00:00:00.000", "'@x"]
    assert (second["log"], second["end"], second["cause"]) == (str(tmp_path / "a"), "", "")
