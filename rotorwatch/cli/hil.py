"""`rotorwatch hil`."""

import signal
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from rotorwatch.cli.common import require_distinct, run_async
from rotorwatch.cli.progress import progress
from rotorwatch.errors import InputError
from rotorwatch.files import atomic_write


def hil(
    file: Annotated[Path, typer.Argument(metavar="SCENARIO.toml")],
    junit: Annotated[Path | None, typer.Option(metavar="FILE.xml", help="Write the verdict as JUnit XML.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write it as a page, with plots.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="The estimates.")] = None,
    design: Annotated[Path | None, typer.Option(metavar="DESIGN.json", help="Test this design.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Of the noise and of the link.")] = None,
    picture: Annotated[
        Path | None,
        typer.Option("--sweep", metavar="FILE.png", help="Also draw where the limits hold, by loss and delay."),
    ] = None,
) -> None:
    """Run a scenario against the estimator or an outside device, and check its limits."""
    from msgspec.structs import replace

    from rotorwatch.rig import verdict_files
    from rotorwatch.rig.limits import judge
    from rotorwatch.rig.scenario import load_scenario
    from rotorwatch.rig.sweep import Cell, draw_sweep, sweep
    from rotorwatch.rig.trial import Rig

    scenario, unit = load_scenario(file)
    scenario, device = scenario if seed is None else scenario.seeded(seed), scenario.device
    if design and device.outside:
        raise InputError(f"{file}: device: is an outside one, which takes no --design; remove one of them")
    if design:
        scenario = replace(scenario, device=replace(device, design=str(design.resolve()), unit=None))
    for path, suffixes in ((output, (".csv",)), (picture, (".png", ".svg", ".pdf"))):
        if path and path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: end the name in {' or '.join(suffixes)}")
    named = [file.parent / name for name in (scenario.unit, device.unit, device.design) if name]
    require_distinct([file, design, *named], [junit, report, output, picture])

    async def cells() -> list[Cell]:
        found = []
        progress("Sweeping loss and delay")
        async for cell in sweep(rig):
            print(cell, flush=True)
            found.append(cell)
        return found

    with ExitStack() as stack:
        # A cancelled CI job is ended as by Ctrl-C, so that the child process goes with it.
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        try:
            rig = Rig(scenario, unit, file.parent, Path(stack.enter_context(TemporaryDirectory(prefix="rotorwatch-"))))
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        progress("Running the scenario")
        run = run_async(rig.run(scenario.link))
        tested = (
            f"the design for {rig.design.unit.name} with wait {rig.wait:g} s" if rig.design else "an outside device"
        )
        seeds = f"seeds {scenario.simulation.seed} (noise) and {scenario.link.seed} (link)"
        run.facts.insert(0, f"{unit.name} against {tested}, {device.mode}, {seeds}")
        checks = judge(scenario.limits, run)
        print(*run.facts, sep="\n")
        for row in (verdict_files.HEADER, *(check.cells for check in checks)):
            print("{:6}{:28}{:>10}{:>10}  {}".format(*row).rstrip(), flush=True)
        figure = draw_sweep(run_async(cells()), file.name) if picture else None
    progress("Writing the results")
    if junit:
        verdict_files.write_junit(junit, file.stem, checks, run.facts)
    if output:
        verdict_files.write_estimates(output, run)
    if picture and figure:
        with atomic_write(picture) as target:
            figure.savefig(target, format=picture.suffix[1:].lower(), dpi=110)
    if report:
        verdict_files.write_report(report, file.name, rig, run, checks, figure)
    print(verdict_files.conclusion(checks))
    if not all(check.passed for check in checks):
        raise typer.Exit(1)
