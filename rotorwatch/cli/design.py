"""`rotorwatch design`."""

import shutil
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from rotorwatch.cli.common import note, require_distinct
from rotorwatch.cli.progress import progress
from rotorwatch.errors import InputError, RotorwatchError

Outcome = tuple[str, str, list[tuple[str, str]]]  # name, method, what is guaranteed

MARGIN = 16


def design(
    unit_file: Annotated[Path, typer.Argument(metavar="UNIT.toml | PLANT.toml")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DESIGN.json", help="The design file to write.")],
    method: Annotated[
        Literal["auto", "theorem6", "aligned"], typer.Option(help="auto takes Theorem 6 where it has a solution.")
    ] = "auto",
    solver: Annotated[str | None, typer.Option(help="clarabel or scs. The default tries one, then the other.")] = None,
    details: Annotated[bool, typer.Option("--details", help="Also state the certificate in its own terms.")] = False,
) -> None:
    """Design a certified filter for a unit, or for a general plant."""
    from rotorwatch.files import read_toml

    settings = read_toml(unit_file)
    require_distinct([unit_file], [output])
    if "method" in settings and "machine" not in settings:
        name, chosen, lines = _for_plant(unit_file, output, method, solver)
    else:
        name, chosen, lines = _for_unit(unit_file, output, method, solver, details)
    print(f"{name}: {chosen} design written to {output}")
    width = max(40, min(100, shutil.get_terminal_size((100, 0)).columns))
    for heading, text in lines:
        margin = f"{heading + ':':{MARGIN}}"
        for part in text.split("\n"):
            # What is indented is a command or a table's row, which must stay whole.
            for line in [part] if part.startswith(" ") else textwrap.wrap(part, width - MARGIN):
                print(margin + line)
                margin = " " * MARGIN


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except RotorwatchError as error:
        raise type(error)(f"{path}: {error}") from None


def _for_unit(path: Path, output: Path, method: str, solver: str | None, details: bool) -> Outcome:
    from rotorwatch.devices.machines.unit import load_unit

    unit = load_unit(path)

    from rotorwatch.design.file import save_design
    from rotorwatch.design.plain_summary import explain, next_steps
    from rotorwatch.design.summary import describe
    from rotorwatch.design.synthesis import design_filter

    if method == "auto" and unit.reads_phasors and not details:
        method = "aligned"  # as auto would, but without its reasons
    with _naming(path):
        result = design_filter(unit, method, solver=solver, note=note, progress=progress)
    save_design(result, output)
    lines = [*explain(result), ("Next", next_steps(result, path, output))]
    if details:
        return unit.name, result.method, [*lines, *describe(result)]
    return unit.name, result.method, [*lines, ("Mathematics", "Add --details for the certificate in its own terms.")]


def _for_plant(path: Path, output: Path, method: str, solver: str | None) -> Outcome:
    from rotorwatch.papers.plant_file import design_plant, load_plant

    plant = load_plant(path)
    with _naming(path):
        if method not in ("auto", plant.__struct_config__.tag):
            raise InputError("a plant file names its own method; leave out --method")
        result = design_plant(plant, solver=solver)
    result.save(output)
    figures = ", ".join(f"{name} = {value:.5g}" for name, value in result.figures.items())
    return plant.name or path.stem, result.method, [("Figures", figures), *result.describe()]
