"""`rotorwatch import`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.common import note
from rotorwatch.cli.progress import progress
from rotorwatch.devices.importers.dyd import is_dyd, read_dyd
from rotorwatch.devices.importers.dynamics import ModelRecord, is_controller, is_machine, without_rotor_angle
from rotorwatch.devices.importers.dyr import read_dyr
from rotorwatch.devices.importers.raw import Case, read_raw
from rotorwatch.devices.importers.units import NoRotor, Options, import_unit, printable
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.files import atomic_write, read_text, safe_file_name

DYNAMICS = (".dyr", ".dyd")


def import_units(
    files: Annotated[list[Path], typer.Argument(metavar="CASE.dyr|CASE.dyd CASE.raw")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the unit files go.")],
    raw: Annotated[Path | None, typer.Option(metavar="FILE", help="The load-flow file, under any name.")] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="N", help="The PMU's frames/s. The default is the nominal frequency.")
    ] = None,
    frequency: Annotated[float | None, typer.Option(metavar="HZ", help="For a raw file that states none.")] = None,
    bus: Annotated[list[int] | None, typer.Option(metavar="N", help="Only this bus; may be repeated.")] = None,
    high_side: Annotated[bool, typer.Option("--high-side", help="The PMU is beyond the step-up transformer.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace unit files that differ.")] = False,
) -> None:
    """Make unit files from a PSS/E or PSLF dynamics file and a PSS/E load flow."""
    dynamics, raw = _sort_files(files, raw)
    records, case = (read_dyd if is_dyd(dynamics) else read_dyr)(dynamics), read_raw(raw)
    frequency = _frequency(case, frequency)
    options = Options(frequency, frequency if rate is None else rate, high_side)
    if not 1 <= options.rate <= 240:
        raise InputError(f"the PMU rate is {options.rate:g}; give --rate as 1 to 240 frames/s")
    if bus:
        records = [record for record in records if record.text(0).lstrip("0") in map(str, bus)]
    machines = [record for record in records if is_machine(record.model)]
    _name_the_rest([record for record in records if not is_machine(record.model)])
    counts = Counter(record.key for record in machines)
    if absent := set(bus or ()) - {number for number, _ in counts}:
        raise InputError(f"{dynamics}: has no machine at bus {', '.join(map(str, sorted(absent)))}; check --bus")
    if not machines:
        raise InputError(f"{dynamics}: has no machine records; check that it is the dynamics file")

    imported = failed = 0
    for done, record in enumerate(machines):
        progress("Importing the machines", done / len(machines))
        key = record.key
        label = printable(f"{record.model:.20} at bus {key[0]}, ID {key[1]:.20}")
        try:
            if counts[key] > 1 and not without_rotor_angle(record.model):
                raise InputError(f"this machine has {counts[key]} models in the file; keep one")
            unit, text, notes = import_unit(record, case, options)
            path = output / f"{safe_file_name(unit.name)}.toml"
            print(f"{label}: {path} {_write(path, text, force)}", *(f"  note: {line}" for line in notes), sep="\n")
            imported += 1
        except InputError as error:
            note(f"{label} ({record.place}): not imported: {str(error).removeprefix(f'{record.place}: ')}")
            failed += not isinstance(error, NoRotor)
    for number, generators in case.generators.items():
        for identifier in (generator.text(1, "1").upper() for generator in generators):
            if (number, identifier) not in counts and (not bus or number in bus):
                note(printable(f"generator at bus {number}, ID {identifier:.20}: no known machine model in {dynamics}"))
    print(
        f"{imported} of {len(machines)} machines imported, at {frequency:g} Hz, for PMUs "
        f"{'on the high side' if high_side else 'at the generator bus'} at {options.rate:g} frames/s"
        + (" (the nominal frequency; --rate sets another)" if rate is None else "")
    )
    if not imported:
        raise InputError("no machine was imported; the reasons are above")
    if failed:
        raise RotorwatchError(f"{failed} of the machines could not be imported; the reasons are above")


def _sort_files(files: list[Path], raw: Path | None) -> tuple[Path, Path]:
    if raw and len(files) == 1:
        return files[0], raw
    if not raw and len(files) == 2:
        for first, second in (files, files[::-1]):
            suffixes = first.suffix.lower(), second.suffix.lower()
            if (
                (suffixes[0] in DYNAMICS or suffixes[1] == ".raw")
                and suffixes[0] != ".raw"
                and suffixes[1] not in DYNAMICS
            ):
                return first, second
    raise InputError("give one .dyr or .dyd file and its load flow as a .raw file; under other names, use --raw")


def _frequency(case: Case, given: float | None) -> float:
    stated = case.header.number(5, "BASFRQ", 0)
    if stated and given is not None and given != stated:
        raise InputError(f"{case.header.place}: BASFRQ is {stated:g}, but --frequency is {given:g}; correct one")
    if not (frequency := stated or given):
        raise InputError(f"{case.header.place}: states no nominal frequency; give --frequency 50 or 60")
    if not 10 <= frequency <= 400:
        raise InputError(f"the nominal frequency is {frequency:g}; give BASFRQ or --frequency as 10 to 400 Hz")
    return frequency


def _name_the_rest(records: list[ModelRecord]) -> None:
    counts = Counter(record.model for record in records)
    if controllers := [f"{count} {model}" for model, count in sorted(counts.items()) if is_controller(model)]:
        print(f"Controllers are not needed, as Efd and Tm are estimated: {', '.join(controllers)}")
    for record in records:
        if not is_controller(model := record.model) and (count := counts.pop(model, 0)):
            more = f", and {count - 1} more like it" if count > 1 else ""
            note(f"{record.place}: unknown model {model!r:.40}, not imported{more}")


def _write(path: Path, text: str, force: bool) -> str:
    if path.exists() and not force:
        if read_text(path) != text:
            raise InputError(f"{path} exists and differs; use --force to replace it")
        return "is unchanged"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot make the folder: {error.strerror}; choose another") from None
    with atomic_write(path) as file:
        file.write(text.encode())
    return "written"
