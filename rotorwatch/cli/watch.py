"""`rotorwatch watch`."""

from typing import Annotated

import typer

from rotorwatch.cli.broker_options import CaFile, CertFile, KeyFile, PasswordFile, Username, make_broker
from rotorwatch.cli.common import BrokerUrl, run_async
from rotorwatch.devices.machines.unit import is_valid_name
from rotorwatch.errors import InputError


def watch(
    broker: BrokerUrl,
    unit: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Show only this unit. May repeat.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Listen for a few seconds, print the view and exit.")] = False,
    username: Username = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
) -> None:
    """Show the units of every service on a broker, live."""
    from rotorwatch.views.terminal import Board

    if not all(map(is_valid_name, unit or [])):
        raise InputError("--unit must be the unit's name: 1 to 100 printable characters")
    board = Board(make_broker(broker, username, password_file, ca_file, cert_file, key_file), unit or [])
    run_async(board.show(once))
