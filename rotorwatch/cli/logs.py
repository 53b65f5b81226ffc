"""`rotorwatch replay` and `rotorwatch make-log`."""

import atexit
import gc
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.common import Delay, Loss, Seed, Smooth, Wait, make_link, note, number_pair, require_distinct
from rotorwatch.cli.log_options import LogSettings, Pmu, make_mapping
from rotorwatch.cli.progress import progress, replay_progress
from rotorwatch.errors import InputError


def replay(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.json")],
    log_file: Annotated[Path, typer.Argument(metavar="LOG")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT", help="The estimates to write: csv or parquet.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a report with plots.")] = None,
    events: Annotated[Path | None, typer.Option(metavar="FILE.jsonl", help="Write the events, one a line.")] = None,
    pmu: Pmu = None,
    log_settings: LogSettings = None,
    wait: Wait = None,
    smooth: Smooth = False,
    loss: Loss = 0.0,
    delay: Delay = "0:0",
    seed: Seed = 0,
    truth: Annotated[Path | None, typer.Option(metavar="CSV", help="True states, to print the RMSE.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE", help="Draw the estimates: png, svg or pdf.")] = None,
) -> None:
    """Run a recorded log through a design."""
    # numba and pandas load a great many lasting objects, which the collector would walk again and again, and at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    from rotorwatch.design.document import read_document
    from rotorwatch.design.file import load_design
    from rotorwatch.replay.event_file import write_events
    from rotorwatch.replay.event_words import timeline_lines
    from rotorwatch.replay.job import Job
    from rotorwatch.views.replay_files import replay_to_files

    if not (output or report or plot or events):
        raise InputError("nothing to write; give --output, --report, --plot or --events")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{report}: the report's name must end in .html")
    require_distinct([design_file, log_file, truth], [output, report, plot, events])
    if "plant" in read_document(design_file):
        for_units = any(
            (report, plot, events, truth, pmu, log_settings, smooth, loss, wait is not None, delay != "0:0")
        )
        if for_units or not output or output.suffix.lower() != ".csv":
            raise InputError(f"{design_file}: is for a general plant, which takes only -o OUT.csv")
        from rotorwatch.replay.sampled import filter_file

        progress("Filtering the log")
        print(f"{filter_file(design_file, log_file, output)} rows written to {output}")
        return
    link, mapping = make_link(loss, delay, seed), make_mapping(pmu, log_settings)
    job = Job(load_design(design_file), log_file, mapping, wait, link, smooth)
    progress("Replaying")
    outcome = replay_to_files(job, output, report, plot, truth, replay_progress)
    if events:
        write_events(events, outcome.events)
    print(*outcome.notes, *outcome.summary, sep="\n")
    for warning in outcome.warnings:
        note(f"warning: {warning}")
    print(*timeline_lines(outcome.events), sep="\n")


def make_log(
    unit_file: Annotated[Path, typer.Argument(metavar="UNIT.toml")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="LOG.csv", help="The log to write.")],
    truth: Annotated[Path | None, typer.Option(metavar="CSV", help="Also write the true states.")] = None,
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds to simulate.")] = 10.0,
    fault: Annotated[str | None, typer.Option(metavar="START:LENGTH", help="Dip the bus voltage to 30 %.")] = None,
    ramp: Annotated[str | None, typer.Option(metavar="START:SLOPE", help="Raise the field voltage, in pu/s.")] = None,
    noise: Annotated[bool, typer.Option(help="Add noise.")] = True,
    seed: Seed = 0,
) -> None:
    """Simulate a unit on an infinite bus, and write what its PMU would report."""
    import numpy as np

    from rotorwatch.devices.frames import Frame
    from rotorwatch.devices.machines.simulator import Scenario, simulate
    from rotorwatch.devices.machines.unit import load_unit
    from rotorwatch.replay.output import write_columns

    require_distinct([unit_file], [output, truth])
    scenario = Scenario(
        duration=duration,
        fault=number_pair(fault, "--fault", "START:LENGTH") if fault else None,
        ramp=number_pair(ramp, "--ramp", "START:SLOPE") if ramp else None,
        noise=noise,
        seed=seed,
    )
    frames, states = simulate(load_unit(unit_file), scenario, partial(progress, "Simulating"))
    progress("Writing the log")
    columns = zip(Frame._fields, frames.T, strict=True)
    write_columns(output, {name: values for name, values in columns if not np.isnan(values).all()})
    if truth:
        write_columns(truth, states)
    print(f"{len(frames)} frames written to {output}")
