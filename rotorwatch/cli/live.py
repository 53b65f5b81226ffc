"""`rotorwatch run` and `rotorwatch publish`."""

import asyncio
import logging
import signal
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

import typer

from rotorwatch.cli.common import BrokerUrl, Delay, Loss, Seed, Wait, make_link, note, run_async, tally
from rotorwatch.devices.unit import is_valid_name
from rotorwatch.errors import InputError


def run(
    design_files: Annotated[list[Path], typer.Argument(metavar="DESIGN.json...")],
    broker: BrokerUrl,
    wait: Wait = None,
    clock: Annotated[
        Literal["wall", "stream"], typer.Option(help="stream takes the time from the stamps, for simulators.")
    ] = "wall",
) -> None:
    """Serve estimates over MQTT until interrupted."""
    from rotorwatch.design.file import load_design
    from rotorwatch.runtime.broker import Broker
    from rotorwatch.runtime.service import Service

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    service = Service([load_design(path) for path in design_files], Broker.parse(broker), wait, clock)

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(service.stop))
        await service.run()

    run_async(serve())
    for index, (unit, session) in enumerate(zip(service.units, service.sessions, strict=True)):
        print(f"{unit.name}: packets: {tally(service.counts(index))}; {session.unsent} estimates unsent")


def publish(
    log_file: Annotated[Path, typer.Argument(metavar="LOG")],
    unit: Annotated[str, typer.Option(metavar="NAME", help="The unit's name: packets go to pmu/NAME.")],
    broker: BrokerUrl,
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time.")] = 1.0,
    loss: Loss = 0.0,
    delay: Delay = "0:0",
    seed: Seed = 0,
    stamps: Annotated[
        Literal["auto", "log", "now"],
        typer.Option(help="Keep the log's stamps, or move them to now. auto moves them for a wall-clock service."),
    ] = "auto",
) -> None:
    """Play a log to a broker in real time."""
    from rotorwatch.replay import publisher
    from rotorwatch.replay.log import Log, in_arrival_order, through_link
    from rotorwatch.runtime.broker import Broker

    if not speed > 0:
        raise InputError(f"--speed is {speed:g}; give a factor above 0")
    if not is_valid_name(unit):
        raise InputError("--unit must be the unit's name: 1 to 100 printable characters")
    link, log = make_link(loss, delay, seed), Log(log_file, phasors=None)
    packets = in_arrival_order(through_link(log, link))
    packets = chain([next(packets)], packets)  # a bad log is reported before the broker is needed
    sent = run_async(publisher.publish(packets, unit, Broker.parse(broker), speed, stamps, note))
    print(f"packets: {tally({'sent': sent, 'lost': link.lost, 'without_a_time': log.rows - sent - link.lost})}")
