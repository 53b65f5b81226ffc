"""`rotorwatch replay` and `rotorwatch make-log`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rotorwatch.cli.common import Delay, Loss, Seed, Wait, make_link, note, number_pair, require_distinct, tally
from rotorwatch.errors import RotorwatchError

if TYPE_CHECKING:
    from rotorwatch.replay.playback import Playback


def replay(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.json")],
    log_file: Annotated[Path, typer.Argument(metavar="LOG")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.csv", help="The estimates to write.")],
    wait: Wait = None,
    loss: Loss = 0.0,
    delay: Delay = "0:0",
    seed: Seed = 0,
    truth: Annotated[Path | None, typer.Option(metavar="CSV", help="True states, to print the RMSE.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE", help="Draw the estimates: png, svg or pdf.")] = None,
) -> None:
    """Run a recorded log through a design."""
    from rich.console import Console
    from rich.progress import Progress

    from rotorwatch.design.file import load_design
    from rotorwatch.replay.log import Log
    from rotorwatch.replay.output import estimate_file
    from rotorwatch.replay.playback import Playback
    from rotorwatch.replay.scoring import SETTLING_S, Score, load_truth

    require_distinct([design_file, log_file, truth], [output, plot])
    link, design = make_link(loss, delay, seed), load_design(design_file)
    true_states = load_truth(truth) if truth else None
    score = Score(true_states, design.unit.pmu.rate) if true_states else None
    picture = None
    if plot:
        from rotorwatch.replay.plot import Plot

        picture = Plot(plot, design.unit.name, true_states)
    log = Log(log_file, design.unit.reads_phasors)
    playback = Playback(design, log, wait, link, log.recording)
    if log.recording and log.recording.unit != design.unit.name:
        note(f"warning: this is a recording of {log.recording.unit}, and the design is for {design.unit.name}")
    console = Console(stderr=True)
    with (
        estimate_file(output) as write,
        Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
    ):
        task = bar.add_task("Replaying", total=1)
        for rows in playback:
            for sink in filter(None, (write, score, picture)):
                sink(rows)
            bar.update(task, completed=log.fraction_read)
        _summarise(playback)
        if not playback.fates["accepted"]:
            raise RotorwatchError(f"{log_file}: no frame could be used, so {output} was not written")
    if picture:
        picture.save()
    if score and not score.rmse:
        raise RotorwatchError(f"{truth}: shares no time with the estimates after its first {SETTLING_S:g} s")
    if score:
        print(f"RMSE from {SETTLING_S:g} s on: " + ", ".join(f"{name} {rmse:.3g}" for name, rmse in score.rmse.items()))


def _summarise(playback: "Playback") -> None:
    statuses, fates = playback.statuses, playback.fates
    print(f"{sum(statuses.values())} frames: {tally(statuses, always=tuple(statuses))}")
    print(f"{sum(fates.values())} packets: {tally(fates, always=('accepted', 'late'))}")
    if lost := statuses["predicted"] + statuses["stale"]:
        print(f"{lost} frames were lost or missed their deadline; {playback.tally.reruns} came in time for a rerun")
    reasons = playback.tally.reasons
    screened = {"spikes": reasons["spike"], "frozen": reasons["frozen"], "at standstill": reasons["standstill"]}
    screened["off line"] = max(0, playback.tally.unloaded - reasons["standstill"])
    if any(screened.values()):
        print(f"Among the accepted packets: {tally(screened)}")
    if playback.out_of_region:
        print(f"{playback.out_of_region} frames lie outside the certified region")
    for warning in playback.warnings:
        note(f"warning: {warning}")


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
    from rotorwatch.devices.simulator import Scenario, simulate
    from rotorwatch.devices.unit import load_unit
    from rotorwatch.replay.output import write_columns

    require_distinct([unit_file], [output, truth])
    scenario = Scenario(
        duration=duration,
        fault=number_pair(fault, "--fault", "START:LENGTH") if fault else None,
        ramp=number_pair(ramp, "--ramp", "START:SLOPE") if ramp else None,
        noise=noise,
        seed=seed,
    )
    frames, states = simulate(load_unit(unit_file), scenario)
    columns = zip(Frame._fields, frames.T, strict=True)
    write_columns(output, {name: values for name, values in columns if not np.isnan(values).all()})
    if truth:
        write_columns(truth, states)
    print(f"{len(frames)} frames written to {output}")
