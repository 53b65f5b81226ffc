"""The entry point. Each command imports what it needs when it runs, so that `run` stays light."""

import io
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from rotorwatch.cli import batch, calibrate, check, demo, design, inspect, live, logs, simulate, watch
from rotorwatch.cli.common import note
from rotorwatch.cli.hil import hil
from rotorwatch.cli.import_units import import_units
from rotorwatch.cli.incident import incident
from rotorwatch.cli.proxy import proxy
from rotorwatch.errors import RotorwatchError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    design.design,
    calibrate.calibrate,
    logs.replay,
    incident,
    batch.batch,
    logs.make_log,
    live.run,
    live.publish,
    simulate.simulate,
    check.check,
    watch.watch,
    inspect.inspect,
    hil,
    proxy,
):
    app.command()(command)
app.command("import")(import_units)


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context, show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Certified generator state estimation from PMU streams.

    Exit status: 0 done, 1 a run or a check failed, 2 bad input, 3 no design exists.
    """
    if show_version:
        print(f"rotorwatch {version('rotorwatch')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main(arguments: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy code page has no μ
    try:
        return int(app(arguments, prog_name="rotorwatch", standalone_mode=False) or 0)
    except RotorwatchError as error:
        note(f"{'no design exists' if error.exit_status == 3 else 'error'}: {error}")
        return error.exit_status
    except typer.TyperException as error:
        note(f"error: {error.format_message()} See --help.")
        return 2
    except (typer.Abort, KeyboardInterrupt):
        return 130
    except OSError as error:
        note(f"error: {error}")
        return 1
