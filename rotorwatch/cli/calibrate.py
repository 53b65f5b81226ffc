"""`rotorwatch calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rotorwatch.cli.common import note, require_distinct
from rotorwatch.cli.log_options import LogSettings, Pmu, make_mapping
from rotorwatch.cli.progress import progress
from rotorwatch.errors import InputError

if TYPE_CHECKING:
    from rotorwatch.calibration.result import Calibration


def calibrate(
    unit_file: Annotated[Path, typer.Argument(metavar="UNIT.toml")],
    log_files: Annotated[list[Path], typer.Argument(metavar="LOG...")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NEW.toml", help="The unit file to write.")],
    report: Annotated[Path | None, typer.Option(metavar="PAGE.html", help="Write a model validation report.")] = None,
    dyr: Annotated[Path | None, typer.Option(metavar="FILE.dyr", help="Write the machine as a PSS/E record.")] = None,
    bus: Annotated[int | None, typer.Option(metavar="N", min=1, help="The record's bus number; 1 by default.")] = None,
    machine_id: Annotated[str, typer.Option("--id", metavar="ID", help="The record's machine identifier.")] = "1",
    pmu: Pmu = None,
    log_settings: LogSettings = None,
) -> None:
    """Fit a unit's constants to the events in its logs."""
    from rotorwatch.devices.importers.dyr_record import dyr_record
    from rotorwatch.devices.machines.unit import load_unit
    from rotorwatch.files import atomic_write, read_text

    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{report}: the report's name must end in .html")
    require_distinct([unit_file, *log_files], [output, report, dyr])
    unit, original, mapping = load_unit(unit_file), read_text(unit_file), make_mapping(pmu, log_settings)
    if (dyr or bus or machine_id != "1") and unit.reads_phasors:
        dyr_record(unit, bus or 1, machine_id)  # what can have no record is refused before the work

    from rotorwatch.calibration import procedure
    from rotorwatch.calibration.unit_file import calibrated_text

    result = procedure.calibrate(unit, log_files, mapping, progress)
    with atomic_write(output) as file:
        file.write(calibrated_text(original, result).encode())
    if dyr:
        with atomic_write(dyr) as file:
            file.write(dyr_record(result.after, bus or 1, machine_id).encode())
    if report:
        from rotorwatch.views.calibration_report import write_report

        progress("Writing the report")
        write_report(report, result, bus, machine_id)
    print(*_summary(result, output), *_said_once(result.notes, log_files), sep="\n")
    for warning in result.warnings:
        note(f"warning: {warning}")


def _said_once(notes: list[str], logs: list[Path]) -> list[str]:
    """Exports of one tool all get the same notes."""
    lines = list(notes)
    for text in [line.removeprefix(f"{logs[0]}: ") for line in notes] if len(logs) > 1 else ():
        copies = [f"{log}: {text}" for log in logs]
        if all(copy in lines for copy in copies):
            lines[lines.index(copies[0])] = f"every log: {text}"
            lines = [line for line in lines if line not in copies]
    return lines


def _summary(result: "Calibration", output: Path) -> list[str]:
    pinned, tolerance = [constant for constant in result.constants if constant.pinned], result.after.tolerance
    lines = [
        f"{result.after.name}: {len(result.events)} event(s) pinned down {len(pinned)} constants; written to {output}"
    ]
    if pinned:
        lines.append(f"{'':6}{'before':>9}{'after':>9}   at 95 %")
        lines += [f"{c.name:6}{c.before:9.4g}{c.after:9.4g}   ±{100 * c.half_width / c.after:.1f} %" for c in pinned]
    if others := [constant.name for constant in result.constants if not constant.pinned]:
        lines.append(f"Left as they were: {', '.join(others)}")
    widths = (f"{key} {100 * getattr(tolerance, key):.3g} %" for key in ("xq", "transients", "saturation"))
    return [*lines, f"Tolerances: {', '.join(widths)}"]
