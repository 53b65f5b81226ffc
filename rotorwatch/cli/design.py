"""`rotorwatch design`."""

import textwrap
from pathlib import Path
from typing import Annotated, Literal

import typer

from rotorwatch.cli.common import note, require_distinct
from rotorwatch.errors import RotorwatchError


def design(
    unit_file: Annotated[Path, typer.Argument(metavar="UNIT.toml")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DESIGN.json", help="The design file to write.")],
    method: Annotated[
        Literal["auto", "theorem6", "aligned"], typer.Option(help="auto takes Theorem 6 where it has a solution.")
    ] = "auto",
    solver: Annotated[str | None, typer.Option(help="clarabel or scs. The default tries one, then the other.")] = None,
) -> None:
    """Design a certified filter for a unit."""
    from rotorwatch.devices.unit import load_unit

    unit = load_unit(unit_file)
    require_distinct([unit_file], [output])

    from rotorwatch.design.file import save_design
    from rotorwatch.design.summary import describe
    from rotorwatch.design.synthesis import design_filter

    try:
        result = design_filter(unit, method, solver=solver, note=note)
    except RotorwatchError as error:
        raise type(error)(f"{unit_file}: {error}") from None
    save_design(result, output)
    print(f"{unit.name}: {result.method} design written to {output}")
    for heading, text in describe(result):
        print(textwrap.fill(text, 100, initial_indent=f"{heading + ':':16}", subsequent_indent=" " * 16))
