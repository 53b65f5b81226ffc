import csv
import os
import shutil
import sys

import pytest

from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.replay import archive_workers
from rotorwatch.replay.archive import Result, run_task
from rotorwatch.replay.archive_tasks import SUMMARY_FILE, Entry, Options, plan
from rotorwatch.replay.archive_workers import DIED, run_locally, run_on_cluster
from tests.conftest import KUNDUR


@pytest.fixture
def logs(tmp_path):
    for name, source in (("a/event.csv", "pmu.csv"), ("b/event.csv", "pmu-lossy.csv"), ("=1+1 <b>.csv", "pmu.csv")):
        (tmp_path / "logs" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(KUNDUR / source, tmp_path / "logs" / name)
    return tmp_path / "logs"


@pytest.fixture
def batch(cli, tmp_path, monkeypatch):
    """The command in this process, which saves starting workers."""
    monkeypatch.setattr(archive_workers, "run_locally", lambda tasks, workers, work: map(work, tasks))
    return lambda *arguments: cli("batch", "-o", tmp_path / "out", *arguments)


def summary(folder):
    return list(csv.DictReader((folder / SUMMARY_FILE).read_text("utf-8-sig").splitlines(keepends=True)))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def dies_on_b(task):
    if task.log.parent.name == "b":
        os._exit(9)
    return Result(task, "done")


def test_a_bad_file_is_reported_and_a_rerun_redoes_only_what_changed(batch, design_file, logs, tmp_path):
    design = shutil.copy(design_file("kundur-g3"), tmp_path / "design.json")
    (logs / "bad.csv").write_text("nothing here")
    (logs / "notes.docx").touch()
    status, out, err = batch(design, logs)
    assert (status, "3 done, 1 failed" in out, "notes.docx" in out, "bad.csv" in err) == (1, True, True, True)
    assert len(list((tmp_path / "out").rglob("*.parquet"))) == 3
    (logs / "bad.csv").unlink()
    assert "3 logs: 3 skipped" in batch(design, logs)[1]
    shutil.copy(KUNDUR / "pmu.csv", logs / "b/event.csv")
    assert "1 done, 2 skipped" in batch(design, logs)[1]
    (tmp_path / "out" / summary(tmp_path / "out")[0]["estimates"]).write_text("damaged")
    assert "1 done, 2 skipped" in batch(design, logs)[1]
    assert "3 done" in batch(design, logs, "--wait", 0)[1]
    design.write_text(design.read_text().replace('"kundur-g3"', '"=cmd()"'))
    assert "3 done" in batch(design, logs, "--wait", 0)[1]
    assert {row["unit"] for row in summary(tmp_path / "out")} == {"'=cmd()"}
    (logs / "a/event.csv").write_text("spoilt")
    assert batch(design, logs, "--wait", 0)[0] == 1
    assert len(list((tmp_path / "out").rglob("*.parquet"))) == 2


def test_a_manifest_gives_each_unit_its_outputs(batch, cli, design_file, logs, tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        shutil.copy(design_file("kundur-g3"), tmp_path / name / "design.json")
    units = (f'[[units]]\ndesign = "{name}/design.json"\nlogs = ["logs/a"]\n' for name in ("one", "two", "none"))
    (tmp_path / "all.toml").write_text("".join(units))
    status, out, err = batch(tmp_path / "all.toml", "--format", "csv", "--report")
    assert (status, "2 done, 1 failed" in out, "design.json: cannot read" in err) == (1, True, True)
    cli("replay", design_file("kundur-g3"), logs / "a/event.csv", "-o", tmp_path / "alone.csv")
    made = [path.read_bytes() for path in (tmp_path / "out").glob("*/*.csv")]
    assert made == 2 * [(tmp_path / "alone.csv").read_bytes()] and len(list(tmp_path.glob("out/*/*.html"))) == 2


def test_outputs_are_never_taken_for_logs(batch, design_file, logs):
    for expected in ("3 done", "3 skipped"):
        assert f"3 logs: {expected}" in batch(design_file("kundur-g3"), logs, logs / "a", "-o", logs / "out")[1]
    assert batch(design_file("kundur-g3"), logs, "-o", logs)[0] == 2


def test_missing_dask_is_explained(batch, design_file, logs, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = batch(design_file("kundur-g3"), logs, "--scheduler", "tcp://127.0.0.1:1")
    assert (status, "rotorwatch[dask]" in err) == (2, True)


def survivors(run, logs, *arguments):
    tasks, _ = plan([Entry(design="d.json", logs=[str(logs)])], logs / "out", Options(), LogMapping())
    return sorted((r.task.log.parent.name, r.state, DIED in r.error) for r in run(tasks[::-1], *arguments, dies_on_b))


SURVIVORS = [("a", "done", False), ("b", "failed", True), ("logs", "done", False)]


def test_a_file_that_kills_its_worker_costs_only_itself(logs):
    assert survivors(run_locally, logs, 2) == SURVIVORS


def test_a_dask_cluster_gives_the_same_bytes_and_outlives_a_worker(cli, design_file, logs, tmp_path):
    distributed = pytest.importorskip("distributed")
    command = ("batch", design_file("kundur-g3"), logs, "--report", "-o")
    assert cli(*command, tmp_path / "one", "--workers", 1)[0] == 0
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"allowed_failures": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert cli(*command, tmp_path / "many", "--scheduler", cluster.scheduler_address)[0] == 0
        assert survivors(run_on_cluster, logs, cluster.scheduler_address) == SURVIVORS
    assert contents(tmp_path / "many") == contents(tmp_path / "one") and len(contents(tmp_path / "one")) == 14


def test_an_unexpected_failure_leads_with_plain_words_and_keeps_its_cause(design_file, logs):
    [task, *_], _ = plan(
        [Entry(design=str(design_file("kundur-g3")), logs=[str(logs)])], logs / "out", Options(), LogMapping()
    )
    plain, _, cause = run_task(task, lambda *_: {}["x"]).error.partition("for a bug report: ")
    assert "did not expect" in plain and "KeyError" not in plain
    assert cause.startswith("KeyError('x') at test_archive.py:")
