"""The entry point. Each command imports what it needs when it runs, so that `run` stays light."""

import io
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from rotorwatch.cli import batch, calibrate, check, demo, design, inspect, live, logs, simulate, watch
from rotorwatch.cli.common import note
from rotorwatch.cli.hil import hil
from rotorwatch.cli.import_units import import_units
from rotorwatch.cli.incident import incident
from rotorwatch.cli.progress import showing_progress
from rotorwatch.cli.proxy import proxy
from rotorwatch.errors import RotorwatchError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
# Each with the first words of its progress. `watch` draws its own view, and `proxy` starts at once.
COMMANDS: dict[str, tuple[Callable[..., None], str | None]] = {
    "demo": (demo.demo, "Starting"),
    "design": (design.design, "Designing the filter"),
    "calibrate": (calibrate.calibrate, "Starting the calibration"),
    "replay": (logs.replay, "Loading the design"),
    "incident": (incident, "Loading the designs"),
    "batch": (batch.batch, "Finding the logs"),
    "make-log": (logs.make_log, "Simulating"),
    "run": (live.run, "Loading the designs"),
    "publish": (live.publish, "Playing the log"),
    "simulate": (simulate.simulate, "Starting the simulator"),
    "check": (check.check, "Checking the site"),
    "watch": (watch.watch, None),
    "inspect": (inspect.inspect, "Reading the log"),
    "hil": (hil, "Preparing the scenario"),
    "proxy": (proxy, None),
    "import": (import_units, "Reading the case"),
}
for name, (command, step) in COMMANDS.items():
    app.command(name)(showing_progress(step)(command) if step else command)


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
