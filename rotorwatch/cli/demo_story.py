"""What the demo does and says, step by step. Every figure is computed in the run."""

import math
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rotorwatch.calibration.procedure import calibrate
from rotorwatch.calibration.unit_file import calibrated_text
from rotorwatch.cli.common import run_async
from rotorwatch.cli.demo_machine import DATA_SHEET, FAULT, FIELD_LOSS, INCIDENT, PAST, TRUE, simulate
from rotorwatch.cli.demo_stream import stream
from rotorwatch.cli.progress import progress
from rotorwatch.design.file import Design, save_design
from rotorwatch.design.summary import reactive_spans
from rotorwatch.design.synthesis import design_filter
from rotorwatch.devices.frames import Frame
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.unit import Unit, load_unit, phasor_machine
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.errors import RotorwatchError
from rotorwatch.files import atomic_write, read_text
from rotorwatch.replay.event_words import TITLES
from rotorwatch.replay.job import Job
from rotorwatch.replay.log import Packets, in_arrival_order, through_link
from rotorwatch.replay.output import write_columns
from rotorwatch.replay.scoring import SETTLING_S, Truth
from rotorwatch.runtime.estimator import Estimator
from rotorwatch.runtime.service.site import NamedDesign
from rotorwatch.views.calibration_report import write_report
from rotorwatch.views.replay_files import replay_to_files

LOSS, DELAY = 0.2, (0.01, 0.1)
ROW_EVERY_S, WIDTH, MONTH_S = 2, 80, 2_600_000
_COMPILE = "from rotorwatch.runtime.findings.watched_engine import WatchedEngine; WatchedEngine([])"

Record = dict[str, Any]


def tell(folder: Path, picture: Path, speed: float) -> str:
    """Gives what to try next."""
    with _compiling_meanwhile():
        sheet = _data_sheet(folder)
        design = _design(_calibrate(sheet, folder), folder)
        progress("Compiling the filter, the first time only")
    _go_live(design, sheet, folder, speed)
    _say("5. The report", "It is made from what the service recorded.")
    progress("Writing the report")
    job = Job(design, folder / "recording")
    replay_to_files(job, folder / "estimates.csv", folder / "report.html", picture, folder / "truth.csv")
    print(f"   What happened:    {(folder / 'report.html').resolve()}")
    print(f"   The calibration:  {(folder / 'calibration.html').resolve()}")
    print(f"\nOpen those in a browser. All the files are in the folder {folder}.")
    return (
        "\nNext, smooth the estimates with hindsight, or see what the data sheet alone would promise:\n"
        f"  rotorwatch replay {folder / 'design.json'} {folder / 'recording'} --smooth "
        f"--report {folder / 'smoothed.html'}\n"
        f"  rotorwatch design {folder / 'datasheet.toml'} -o {folder / 'datasheet.json'}\n"
        f"For your own machine, edit a copy of {folder / 'datasheet.toml'}, or see `rotorwatch import --help`."
    )


@contextmanager
def _compiling_meanwhile() -> Iterator[None]:
    """Another process fills the kernels' cache. Should it fail, this one compiles them when they are needed."""
    with subprocess.Popen([sys.executable, "-P", "-c", _COMPILE], stderr=subprocess.DEVNULL) as child:
        try:
            yield
        except BaseException:
            child.kill()
            raise


def _say(heading: str, text: str, indent: int = 3) -> None:
    if heading:
        print(f"\n{heading}")
    print(textwrap.fill(text, WIDTH, initial_indent=" " * indent, subsequent_indent=" " * indent), flush=True)


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def _write_log(path: Path, frames: Array) -> None:
    columns = zip(Frame._fields, frames.T, strict=True)
    write_columns(path, {name: values for name, values in columns if not np.isnan(values).all()})


def _data_sheet(folder: Path) -> Unit:
    _write_text(folder / "datasheet.toml", read_text(DATA_SHEET))
    sheet = load_unit(folder / "datasheet.toml")
    errors = [100 * abs(getattr(sheet.machine, name) / value - 1) for name, value in TRUE.items()]
    _say(
        "1. A data sheet",
        f"A simulated {phasor_machine(sheet).rated_mva:g} MVA steam unit has a PMU at its terminals. As on a real data "
        f"sheet, {len(errors)} of its constants are wrong, by {min(errors):.0f} to {max(errors):.0f} %.",
    )
    return sheet


def _calibrate(sheet: Unit, folder: Path) -> Unit:
    _say("2. A calibration", f"The PMU's logs of {len(PAST)} past faults and line trips correct the constants.")
    logs = [folder / f"{name}.csv" for name in PAST]
    for done, (log, bench) in enumerate(zip(logs, PAST.values(), strict=True)):
        progress("Simulating the past events", done / len(logs))
        _write_log(log, simulate(sheet, bench, math.floor(time.time()) - (len(logs) - done) * MONTH_S)[0])
    result = calibrate(sheet, logs, progress=progress)
    _write_text(folder / "calibrated.toml", calibrated_text(read_text(DATA_SHEET), result))
    print(f"   {'':6}{'data sheet':>11}{'calibrated':>12}{'truth':>8}")
    for name, before, after, _, pinned in result.constants:
        if pinned and name in TRUE:
            print(f"   {name:6}{before:11.3g}{after:12.3g}{TRUE[name]:8.3g}")
    if others := [each.name for each in result.constants if each.name in TRUE and not each.pinned]:
        _say("", f"These events cannot pin down {', '.join(others)}, which stay as they were.")
    if "xd" in others:
        _say("", "A wrong xd shifts the estimated field voltage, and hardly moves the angle.")
    for warning in result.warnings:
        _say("", f"Warning: {warning}")
    progress("Writing the calibration's report")
    write_report(folder / "calibration.html", result)
    return load_unit(folder / "calibrated.toml")


def _design(unit: Unit, folder: Path) -> Design:
    print("\n3. A filter", flush=True)
    progress("Designing the filter")
    design = design_filter(unit, "aligned", progress=progress)
    save_design(design, folder / "design.json")
    mva, (load, (low, high)) = phasor_machine(unit).rated_mva, max(reactive_spans(design.unit).items())
    _say(
        "",
        f"It is proved stable for that model with {100 * (1 - unit.link.arrival_probability):.0f} % of the frames lost "
        f"at random, over a range of loads: at {load * mva:.0f} MW, from {low * mva:.0f} to {high * mva:.0f} Mvar. "
        "The proof leaves out long gaps, close faults and a lost field.",
    )
    return design


def _go_live(design: Design, sheet: Unit, folder: Path, speed: float) -> None:
    _say(
        "4. A live stream",
        f"The frames go through an MQTT broker in this process. The link loses {100 * LOSS:.0f} % and delays the rest "
        f"by up to {1e3 * DELAY[1]:.0f} ms. A fault strikes at {FAULT.at:g} s, and the field fails at "
        f"{FIELD_LOSS.at:g} s. rotorwatch is told of neither.",
    )
    progress("Simulating the incident")
    frames, truth = simulate(sheet, INCIDENT, epoch=math.floor(time.time()))
    write_columns(folder / "truth.csv", truth)
    link = LossyLink(LOSS, DELAY, seed=1)
    packets = list(in_arrival_order(through_link([Packets(frames, np.full(len(frames), np.nan))], link)))
    estimates: list[Record] = []
    print(f"\n   {'time':>6}{'load angle':>16}{'truth':>8}{'field voltage':>16}{'truth':>7}")
    views = _showing_estimates(estimates, truth, sheet.pmu.rate), _showing_events(truth["time"][0])
    run_async(stream(design, packets, speed, folder / "recording", *views))
    if len(estimates) < 0.95 * len(frames):
        raise RotorwatchError(f"only {len(estimates)} of {len(frames)} estimates came back through the broker")

    uncalibrated = Estimator(NamedDesign(sheet, design.gain, design.schedule))
    before = [
        estimate._asdict()
        for chunk in packets
        for frame, arrival in zip(chunk.frames.tolist(), chunk.delivery.tolist(), strict=True)
        for estimate in uncalibrated.push(Frame(*frame), arrival)
    ]
    print()
    _say(
        "",
        f"{link.lost} of {len(frames)} packets were lost, and {len(estimates)} estimates came back. From "
        f"{SETTLING_S:g} s until the field failed, the rotor angle's error was {_error(estimates, truth):.2f}° RMS. "
        f"With the data sheet's constants in the same filter, it is {_error(before, truth):.2f}°.",
    )


def _showing_estimates(estimates: list[Record], truth: Truth, rate: float) -> Callable[[Record], None]:
    def show(estimate: Record) -> None:
        estimates.append(estimate)
        index = round((estimate["time"] - truth["time"][0]) * rate)
        progress("Streaming", index / len(truth["time"]))
        if index and index % round(ROW_EVERY_S * rate) == 0 and estimate["load_angle_deg"] is not None:
            angle = f"{estimate['load_angle_deg']:.1f}° ±{estimate['delta_band_deg']:4.1f}°"
            print(
                f"   {index / rate:4.0f} s{angle:>16}{truth['load_angle_deg'][index]:7.1f}°"
                f"{estimate['efd_pu']:13.2f} pu{truth['efd_pu'][index]:7.2f}",
                flush=True,
            )

    return show


def _showing_events(start: float) -> Callable[[Record], None]:
    seen = set()

    def show(event: Record) -> None:
        if event["id"] not in seen:  # it comes again when it ends
            seen.add(event["id"])
            began, raised = event["start"] - start, event["raised"] - start
            print(f"   >> {TITLES[event['kind']]} from {began:.2f} s, raised at {raised:.2f} s")
            _say("", event["text"], indent=6)

    return show


def _error(estimates: Sequence[Record], truth: Truth) -> float:
    times, angles = np.array([(each["time"], each["delta_deg"]) for each in estimates], float).T
    errors = wrap_degrees(angles - truth["delta_deg"][np.searchsorted(truth["time"], times - 1e-3)])
    since = times - truth["time"][0]
    return math.sqrt(np.nanmean(errors[(since >= SETTLING_S) & (since < FIELD_LOSS.at)] ** 2))
