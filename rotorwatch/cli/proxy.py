"""`rotorwatch proxy`."""

import asyncio
import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.broker_options import CaFile, CertFile, KeyFile, PasswordFile, Username, make_broker
from rotorwatch.cli.common import note, run_async, tally
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml


def proxy(
    file: Annotated[Path, typer.Argument(metavar="SCENARIO.toml", help="Only its [link] table is read.")],
    source: Annotated[str, typer.Argument(help="udp-listen://:PORT, udp://HOST:PORT, tcp://HOST:PORT, or a topic.")],
    destination: Annotated[str, typer.Argument(help="In turn udp://, udp-listen://, tcp-listen://, or a topic.")],
    broker: Annotated[str | None, typer.Option(metavar="mqtt://HOST:PORT", help="The broker of the topics.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="In place of the file's.")] = None,
    nominal_hz: Annotated[
        float | None, typer.Option(min=1, max=1000, help="Needed to turn the angles of JSON frames by a clock error.")
    ] = None,
    username: Username = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
) -> None:
    """Put seeded link faults between a PMU and its reader, until interrupted."""
    from msgspec.structs import replace

    from rotorwatch.rig.faults import Faults
    from rotorwatch.rig.proxy import Proxy

    if (table := read_toml(file).get("link")) is None:
        raise InputError(f"{file}: add a [link] table with the faults")
    faults = convert(table, Faults, f"{file}: link")
    link = Proxy(faults if seed is None else replace(faults, seed=seed), nominal_hz, note)
    address = make_broker(broker, username, password_file, ca_file, cert_file, key_file) if broker else None
    if faults.wrong_clock and faults.clock_turns_angles and not nominal_hz and not source.startswith("tcp:"):
        note("note: without --nominal-hz only C37.118 can be restamped, and JSON frames are dropped")

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        task = loop.create_task(
            link.topics(address, source, destination) if address else link.between(source, destination)
        )
        for number in (signal.SIGINT, signal.SIGTERM):
            before = signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
            task.add_done_callback(lambda _, n=number, b=before: signal.signal(n, b))  # type: ignore[misc]
        with suppress(asyncio.CancelledError):
            await task

    try:
        run_async(serve())
    finally:
        if link.counts:
            print(f"packets: {tally(link.counts)}")
