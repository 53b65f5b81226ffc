"""`rotorwatch watch`."""

from typing import Annotated

import typer

from rotorwatch.cli.broker_options import Login, with_login
from rotorwatch.cli.common import BrokerUrl, note, on_interrupt, run_async
from rotorwatch.devices.machines.unit import is_valid_name
from rotorwatch.errors import InputError


@with_login
def watch(
    login: Login,
    broker: BrokerUrl,
    unit: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Show only this unit. May repeat.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Listen for a few seconds, print the view and exit.")] = False,
    web: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the view as a web page. PORT alone is on 127.0.0.1.")
    ] = None,
) -> None:
    """Show the units of every service on a broker, live, in the terminal or a browser."""
    if not all(map(is_valid_name, unit or [])):
        raise InputError("--unit must be the unit's name: 1 to 100 printable characters")
    if web is None:
        from rotorwatch.views.terminal import Board

        run_async(Board(login.at(broker), unit or []).show(once))
    elif once:
        raise InputError("--once prints the view and --web serves it; give one of them")
    else:
        run_async(_serve_page(login, broker, unit or [], web))


async def _serve_page(login: Login, broker: str, names: list[str], address: str) -> None:
    from rotorwatch.runtime.service.logs import configure_logging
    from rotorwatch.runtime.service.metrics import parse_address
    from rotorwatch.views.live.feed import Feed
    from rotorwatch.views.live.server import serving
    from rotorwatch.views.live.snapshots import Snapshots

    try:
        host, port = parse_address(address)
    except InputError:
        raise InputError(f"--web is {address!r}; give PORT or HOST:PORT") from None
    feed = Feed(login.at(broker), names)
    configure_logging("text")
    with on_interrupt(feed.stop):
        async with serving(Snapshots(feed), host, port) as only_local:
            print(f"The page is at http://{f'[{host}]' if ':' in host else host}:{port}/; Ctrl-C stops it.", flush=True)
            if not only_local:
                note("note: the page has no login or TLS, so whoever can reach this address can read it")
            await feed.run()
