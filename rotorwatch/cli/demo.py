"""`rotorwatch demo`."""

from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.common import require_distinct, run_async


def demo(
    plot: Annotated[Path, typer.Option(metavar="PICTURE", help="Where to save the plot.")] = Path(
        "rotorwatch-demo.png"
    ),
) -> None:
    """Design a filter, stream a fault to it over a lossy MQTT link, and show the estimate against the truth."""
    require_distinct([], [plot])

    from rotorwatch.cli.demo_run import show

    run_async(show(plot))
