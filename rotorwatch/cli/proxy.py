"""`rotorwatch proxy`."""

import asyncio
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.broker_options import Login, with_login
from rotorwatch.cli.common import note, on_interrupt, run_async, tally
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml


@with_login
def proxy(
    login: Login,
    file: Annotated[Path, typer.Argument(metavar="SCENARIO.toml", help="Only its [link] table is read.")],
    source: Annotated[str, typer.Argument(help="udp-listen://:PORT, udp://HOST:PORT, tcp://HOST:PORT, or a topic.")],
    destination: Annotated[str, typer.Argument(help="In turn udp://, udp-listen://, tcp-listen://, or a topic.")],
    broker: Annotated[str | None, typer.Option(metavar="mqtt://HOST:PORT", help="The broker of the topics.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="In place of the file's.")] = None,
    nominal_hz: Annotated[
        float | None, typer.Option(min=1, max=1000, help="Needed to turn the angles of JSON frames by a clock error.")
    ] = None,
) -> None:
    """Put seeded link faults between a PMU and its reader, until interrupted."""
    from msgspec.structs import replace

    from rotorwatch.rig.faults import Faults
    from rotorwatch.rig.proxy import Proxy

    if (table := read_toml(file).get("link")) is None:
        raise InputError(f"{file}: add a [link] table with the faults")
    faults = convert(table, Faults, f"{file}: link")
    link = Proxy(faults if seed is None else replace(faults, seed=seed), nominal_hz, note)
    address = login.at(broker) if broker else None
    if faults.wrong_clock and faults.clock_turns_angles and not nominal_hz and not source.startswith("tcp:"):
        note("note: without --nominal-hz only C37.118 can be restamped, and JSON frames are dropped")

    async def serve() -> None:
        task = asyncio.create_task(
            link.topics(address, source, destination) if address else link.between(source, destination)
        )
        with on_interrupt(task.cancel), suppress(asyncio.CancelledError):
            await task

    try:
        run_async(serve())
    finally:
        if link.counts:
            print(f"packets: {tally(link.counts)}")
