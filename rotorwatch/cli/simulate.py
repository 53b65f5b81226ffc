"""`rotorwatch simulate`."""

from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.broker_options import Login, with_login
from rotorwatch.cli.common import note, on_interrupt, require_distinct, run_async, tally
from rotorwatch.cli.progress import progress, showing_progress
from rotorwatch.errors import InputError
from rotorwatch.files import atomic_write, read_toml

_ADDRESS = "[HOST:]PORT"


def _listener(transport: str, option: str, address: str) -> str:
    from rotorwatch.runtime.transport.addresses import parse_url

    url = f"{transport}-listen://{address if ':' in address else ':' + address}"
    try:
        parse_url(url, (f"{transport}-listen",), any_port=True)
    except InputError:
        raise InputError(f"{option} is {address!r}; give {_ADDRESS}") from None
    return url


@with_login
def simulate(
    login: Login,
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.toml | UNIT.toml")],
    tcp: Annotated[str | None, typer.Option(metavar=_ADDRESS, help="Be a C37.118 device over TCP.")] = None,
    udp: Annotated[str | None, typer.Option(metavar=_ADDRESS, help="Be a C37.118 device over UDP.")] = None,
    idcode: Annotated[int, typer.Option(metavar="N", min=1, max=65534, help="The device's IDCODE.")] = 1,
    broker: Annotated[str | None, typer.Option(metavar="mqtt://HOST:PORT", help="Publish JSON on pmu/NAME.")] = None,
    set_points: Annotated[str | None, typer.Option(metavar=_ADDRESS, help="Take JSON set-points over UDP.")] = None,
    truth: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the true states.")] = None,
    forever: Annotated[bool, typer.Option("--forever", help="Go on past the duration, until interrupted.")] = False,
) -> None:
    """Be the PMU of a simulated generator, in real time."""
    from rotorwatch.devices.machines.bench import load_bench
    from rotorwatch.devices.machines.plant import Plant
    from rotorwatch.rig.virtual_pmu import VirtualPmu

    if not (tcp or udp or broker):
        raise InputError("the frames have nowhere to go; give --tcp, --udp or --broker")
    urls = [_listener(kind, f"--{kind}", address) for kind, address in (("tcp", tcp), ("udp", udp)) if address]
    control = _listener("udp", "--set-points", set_points) if set_points else None
    address = login.at(broker) if broker else None
    unit, bench = load_bench(scenario)
    require_distinct([scenario, scenario.parent / read_toml(scenario).get("unit", ""), *login[1:]], [truth])
    try:
        pmu = VirtualPmu(Plant(unit, bench), note)
    except InputError as error:
        raise InputError(f"{scenario}: {error}") from None

    async def serve() -> None:
        async with AsyncExitStack() as stack:
            stack.enter_context(on_interrupt(pmu.stop))
            if truth:
                pmu.write_truth(stack.enter_context(atomic_write(truth)))
            if urls:
                await pmu.serve_c37118(stack, urls, idcode)
            if control:
                await pmu.listen_for_set_points(stack, control)
            if address:
                await pmu.serve_mqtt(stack, address)
            if not forever:
                stack.enter_context(showing_progress("Sending frames"))
                pmu.on_frame(lambda *_: progress("Sending frames", pmu.counts["frames"] / pmu.plant.frames))
            await pmu.run(forever)

    run_async(serve())
    print(tally(dict(sorted(pmu.counts.items()))))
