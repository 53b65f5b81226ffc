"""`rotorwatch inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.log_options import LogSettings, Pmu, make_mapping
from rotorwatch.errors import InputError


def inspect(
    log_file: Annotated[Path, typer.Argument(metavar="LOG")],
    unit_file: Annotated[
        Path | None, typer.Option(metavar="UNIT.toml", help="Use its ratings and [log] table, and check the data.")
    ] = None,
    pmu: Pmu = None,
    log_settings: LogSettings = None,
) -> None:
    """Show a log's channels, rate, span, gaps and power, and the loss and delay to design for."""
    from rotorwatch.devices.machines.unit import load_unit
    from rotorwatch.replay.log import Log
    from rotorwatch.replay.log_statistics import LogStatistics
    from rotorwatch.replay.typical_power import typical_power
    from rotorwatch.runtime.findings.plausibility import contradictions

    unit, mapping = load_unit(unit_file) if unit_file else None, make_mapping(pmu, log_settings)
    log, remarks = Log(log_file, unit, mapping, inspected=True), []
    try:
        try:
            statistics = LogStatistics(log)
            if unit and len(statistics.sample):
                remarks = [f"warning: {text}" for text in contradictions(unit, statistics.sample)]
        except InputError as error:
            # The timing can be shown while the PMU or a unit is still open.
            remarks, log = [f"Before a replay: {error}"], Log(log_file, unit, mapping, times_only=True)
            statistics = LogStatistics(log, measured=False)
    finally:
        if log.channels:
            print("Channels:", *log.channels, sep="\n  ")
    if power := typical_power(statistics.sample, unit):
        print(f"Power at the start: {power}")
    skipped = [f"Skipped: {count} {name}" for name, count in log.skipped.items()]
    print(*statistics.lines(), *skipped, *(f"note: {note}" for note in log.notes), *remarks, sep="\n")
