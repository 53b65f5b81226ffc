"""`rotorwatch run` and `rotorwatch publish`."""

import gc
import logging
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

import typer

from rotorwatch.cli.broker_options import Login, with_login
from rotorwatch.cli.common import BrokerUrl, Delay, Loss, Seed, Wait, make_link, note, on_interrupt, run_async, tally
from rotorwatch.cli.log_options import LogSettings, Pmu, make_mapping
from rotorwatch.devices.machines.unit import is_valid_name
from rotorwatch.errors import InputError


@with_login
def run(
    login: Login,
    files: Annotated[list[Path], typer.Argument(metavar="DESIGN.json... | SITE.toml")],
    broker: Annotated[str | None, typer.Option(metavar="mqtt://HOST:PORT", help="The MQTT broker.")] = None,
    wait: Wait = None,
    clock: Annotated[
        Literal["wall", "stream", "lockstep"] | None,
        typer.Option(help="wall is the default; stream and lockstep take the time from the stamps, for simulators."),
    ] = None,
    record: Annotated[str | None, typer.Option(metavar="FOLDER", help="Keep what arrives, for replay.")] = None,
    record_limit_mb: Annotated[float | None, typer.Option(min=1, help="For each unit; the oldest files go.")] = None,
    metrics: Annotated[str | None, typer.Option(metavar="[HOST:]PORT", help="Serve /metrics and /healthz.")] = None,
    log_format: Annotated[Literal["text", "json"] | None, typer.Option(help="text is the default.")] = None,
    worker: Annotated[str, typer.Option(metavar="I/N", help="Serve only the I-th of N shares of a site.")] = "1/1",
) -> None:
    """Serve estimates over MQTT until interrupted. Options take precedence over a site file."""
    import msgspec

    from rotorwatch.design.file import load_design, notice
    from rotorwatch.runtime.service.logs import configure_logging
    from rotorwatch.runtime.service.site import Site, Worker, load_site
    from rotorwatch.runtime.service.site_file import ServiceSettings
    from rotorwatch.runtime.service.supervisor import Service
    from rotorwatch.runtime.transport.broker import BrokerAccess

    share = Worker.parse(worker)
    address = login.at(broker) if broker else None
    if len(files) == 1 and files[0].suffix.lower() == ".toml":
        if any(login) and not broker:
            raise InputError(f"{files[0]}: put the credentials in its [broker] table, or give --broker as well")
        site, settings = load_site(files[0], load_design, share)
        address = address or (BrokerAccess.from_settings(settings, files[0].parent) if settings else None)
    elif share.total > 1:
        raise InputError("--worker shares a site file; without one, give each process its own designs")
    elif address:
        site = Site.of_designs([load_design(path) for path in files], ServiceSettings())
    else:
        raise InputError("give --broker mqtt://HOST:PORT, or one site file in place of the designs")
    options = {"wait": wait, "clock": clock, "record": record, "record_limit_mb": record_limit_mb}
    options |= {"metrics": metrics, "log_format": log_format}
    given = {key: value for key, value in options.items() if value is not None}
    site = replace(site, service=msgspec.structs.replace(site.service, **given))
    configure_logging(site.service.log_format)
    for design in site.designs:
        if text := notice(design):
            logging.getLogger("rotorwatch").warning("%s", text, extra={"unit": design.unit.name})
    service = Service(site, address)
    gc.freeze()  # or each full collection would walk all of numba's objects, and make packets late

    async def serve() -> None:
        with on_interrupt(service.stop):
            await service.run()

    with ExitStack() as stack:
        if site.service.metrics:
            from rotorwatch.runtime.service.metrics import serve_metrics

            stack.enter_context(serve_metrics(site.service.metrics, lambda: service.health, service.readings))
        run_async(serve())
    for health in service.health:
        print(f"{health.name}: packets: {tally(health.packets)}; {health.unsent} estimates unsent")


@with_login
def publish(
    login: Login,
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
    pmu: Pmu = None,
    log_settings: LogSettings = None,
) -> None:
    """Play a log to a broker in real time."""
    from rotorwatch.replay import publisher
    from rotorwatch.replay.log import Log, in_arrival_order, through_link

    if not speed > 0:
        raise InputError(f"--speed is {speed:g}; give a factor above 0")
    if not is_valid_name(unit):
        raise InputError("--unit must be the unit's name: 1 to 100 printable characters")
    address = login.at(broker)
    link, log = make_link(loss, delay, seed), Log(log_file, None, make_mapping(pmu, log_settings))
    packets = in_arrival_order(through_link(log, link))
    packets = chain([next(packets)], packets)  # a bad log is reported before the broker is needed
    for text in log.notes:
        note(f"note: {text}")
    sent = run_async(publisher.publish(packets, unit, address, speed, stamps, note))
    counts = {"sent": sent, "lost": link.lost, "without_a_time": log.rows - sent - link.lost}
    print(f"packets: {tally(counts | log.skipped)}")
