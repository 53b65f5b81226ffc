"""`rotorwatch watch`."""

from typing import Annotated

import typer

from rotorwatch.cli.broker_options import Login, with_login
from rotorwatch.cli.common import BrokerUrl, run_async
from rotorwatch.devices.machines.unit import is_valid_name
from rotorwatch.errors import InputError


@with_login
def watch(
    login: Login,
    broker: BrokerUrl,
    unit: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Show only this unit. May repeat.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Listen for a few seconds, print the view and exit.")] = False,
) -> None:
    """Show the units of every service on a broker, live."""
    from rotorwatch.views.terminal import Board

    if not all(map(is_valid_name, unit or [])):
        raise InputError("--unit must be the unit's name: 1 to 100 printable characters")
    board = Board(login.at(broker), unit or [])
    run_async(board.show(once))
