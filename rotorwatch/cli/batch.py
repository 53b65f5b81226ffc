"""`rotorwatch batch`."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from rotorwatch.cli.common import Smooth, Wait, note, tally
from rotorwatch.cli.log_options import LogSettings, Pmu, make_mapping
from rotorwatch.cli.progress import progress
from rotorwatch.errors import InputError, RotorwatchError


def batch(
    source: Annotated[Path, typer.Argument(metavar="DESIGN.json|MANIFEST.toml")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the results go.")],
    logs: Annotated[list[Path] | None, typer.Argument(metavar="[LOG|FOLDER]...")] = None,
    kind: Annotated[Literal["parquet", "csv"], typer.Option("--format", help="Of the estimates.")] = "parquet",
    report: Annotated[bool, typer.Option("--report", help="Also write an HTML report for each log.")] = False,
    workers: Annotated[int | None, typer.Option(metavar="N", min=1, help="Processes; one a core by default.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    wait: Wait = None,
    smooth: Smooth = False,
    pmu: Pmu = None,
    log_settings: LogSettings = None,
) -> None:
    """Replay many logs, skipping those that are done."""
    from rotorwatch.design.file import load_design
    from rotorwatch.devices.machines.unit import MAX_WAIT_S
    from rotorwatch.replay.archive import run_task, write_summary
    from rotorwatch.replay.archive_tasks import EVENTS_FILE, SUMMARY_FILE, Entry, Options, plan, read_manifest
    from rotorwatch.replay.archive_workers import run_locally, run_on_cluster
    from rotorwatch.replay.smoother import require_smoothable
    from rotorwatch.views.replay_files import replay_to_files

    if (source.suffix.lower() == ".toml") == bool(logs):
        raise InputError(f"{source}: give either a design file and logs, or a manifest (.toml) alone")
    if workers and scheduler:
        raise InputError("--workers counts local processes; leave it out with --scheduler")
    if wait is not None and not 0 <= wait <= MAX_WAIT_S:
        raise InputError(f"wait is {wait:g}; give seconds from 0 to {MAX_WAIT_S:g}")
    if logs:
        design = load_design(source)  # one message, not one for each log
        if smooth:
            require_smoothable(design.unit, wait)
    entries = [Entry(design=str(source), logs=list(map(str, logs)))] if logs else read_manifest(source)
    tasks, passed_over = plan(entries, output, Options(kind, report, wait, smooth), make_mapping(pmu, log_settings))
    if passed_over:
        print(f"{len(passed_over)} file(s) not taken for logs, such as {passed_over[0]}; name any that you want")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: cannot make the folder: {error.strerror}") from None
    results, work = [], partial(run_task, replay=replay_to_files)
    progress("Replaying the logs", 0)
    try:
        for result in run_on_cluster(tasks, scheduler, work) if scheduler else run_locally(tasks, workers, work):
            results.append(result)
            progress("Replaying the logs", len(results) / len(tasks))
            print(f"[{len(results)}/{len(tasks)}] {result.state}: {result.task.log}", flush=True)
            if result.error:
                note(f"error: {result.error}")
            for warning in result.outcome.warnings if result.outcome else ():
                note(f"warning: {result.task.log}: {warning}")
    finally:
        if results:
            write_summary(output, results)
    kinds = Counter(event["kind"] for result in results if result.outcome for event in result.outcome.events)
    print(f"Events: {tally(dict(kinds.most_common()))}; see {output / EVENTS_FILE}")
    states = Counter(result.state for result in results)
    print(f"{len(tasks)} logs: {tally(dict(sorted(states.items())))}; see {output / SUMMARY_FILE}")
    if states["failed"]:
        raise RotorwatchError(f"{states['failed']} log(s) failed; a rerun tries only those")
