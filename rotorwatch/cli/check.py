"""`rotorwatch check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rotorwatch.cli.common import run_async, tally
from rotorwatch.errors import InputError, RotorwatchError

if TYPE_CHECKING:
    from rotorwatch.runtime.service.site import Site
    from rotorwatch.runtime.service.site_estimator import SiteEstimator


def check(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="How long to listen; 0 skips the inputs.")] = 5.0,
    worker: Annotated[str, typer.Option(metavar="I/N", help="Check the I-th of N shares of the site.")] = "1/1",
) -> None:
    """Validate a site file, listen to its inputs and say what is there. Nothing is published."""
    from rotorwatch.design.file import FORMAT_1_NOTICE, load_design, notice
    from rotorwatch.runtime.findings.health import Health
    from rotorwatch.runtime.service.devices import device_clients
    from rotorwatch.runtime.service.input_probe import probe_inputs
    from rotorwatch.runtime.service.logs import configure_logging
    from rotorwatch.runtime.service.preflight import try_host
    from rotorwatch.runtime.service.site import Worker, load_site
    from rotorwatch.runtime.service.site_estimator import SiteEstimator
    from rotorwatch.runtime.transport.broker import BrokerAccess

    site, settings = load_site(site_file, load_design, Worker.parse(worker))
    if site.needs_broker and not settings:
        raise InputError(f"{site_file}: add a [broker] table; only a site with no topics and an [[output]] needs none")
    broker = BrokerAccess.from_settings(settings, site_file.parent) if settings else None
    device_clients(site, lambda *_: None, lambda *_: None)  # checks their addresses
    notices = try_host(site)
    print(f"{site_file}: valid; {len(site.designs)} unit(s), with their certificates rechecked", flush=True)
    if old := [design.unit.name for design in site.designs if notice(design)]:
        notices.append(f"{', '.join(old):.200}: {FORMAT_1_NOTICE}")
    for text in notices:
        print(f"notice: {text}")
    _list_modbus_units(site)
    if not seconds > 0:
        return
    configure_logging("text")
    estimator = SiteEstimator(site)
    run_async(probe_inputs(estimator, broker, seconds))
    troubled = []
    for connection in site.connections:
        where = connection.settings
        print(f"\nconnection {where.name}: {where.format} at {where.url or where.topic}")
        for line in connection.decoder.describe():
            print(f"  {line}")
        troubled += [estimator.names[index] for index in connection.units if not _report(estimator, index)]
    if site.fleet:
        dropped = estimator.review_fleet(Health(name=site.fleet.name, clock=site.service.clock))
        print(f"\nfleet {dropped.name}: {dropped.warnings.get('packets', 'no message was dropped')}")
        connected = {index for connection in site.connections for index in connection.units}
        troubled += [name for i, name in enumerate(estimator.names) if i not in connected and not _report(estimator, i)]
    if troubled:
        raise RotorwatchError(f"{site_file}: see the problems above with {', '.join(troubled):.200}")


def _list_modbus_units(site: "Site") -> None:
    from rotorwatch.runtime.service.registers import place
    from rotorwatch.runtime.transport.addresses import parse_url

    for output in site.outputs:
        if output.is_polled:
            _, host, port = parse_url(output.url or "", ["tcp-listen"])
            print(f"\nModbus TCP on port {port} of {host}")
            for index, number in site.modbus_units(output).items():
                identifier, start = place(number)
                print(f"  {site.designs[index].unit.name}: unit identifier {identifier}, from address {start}")


def _report(estimator: "SiteEstimator", index: int) -> bool:
    import numpy as np

    from rotorwatch.devices.frames import TIME
    from rotorwatch.replay.typical_power import typical_power
    from rotorwatch.runtime.findings.plausibility import reporting_rate

    unit, sample = estimator.site.designs[index].unit, estimator.samples.so_far(index)
    rate = reporting_rate(sample[:, TIME])
    health = estimator.review(index)
    print(f"  unit {unit.name}: {health.condition.replace('_', ' ')}; packets: {tally(health.packets)}")
    if any(health.rejections.values()):
        print(f"    rejected: {tally(health.rejections)}")
    if np.isfinite(rate):
        print(f"    rate {rate:.4g} frames/s; designed for {unit.pmu.rate:g}")
    if power := typical_power(sample, unit):
        print(f"    power {power}")
    if health.arrival_probability is not None:
        print(f"    loss {1 - health.arrival_probability:.1%}; designed for {1 - unit.link.arrival_probability:.1%}")
    if health.delay_s is not None:
        print(f"    delay up to {health.delay_s:.3f} s; designed for {unit.link.max_delay_s:g} s")
        print(f"    clock offset plus typical delay {health.clock_offset_s:+.3f} s")
    problems = list(health.warnings.values())
    if not health.packets["accepted"] and not problems:
        problems.append("no usable frame arrived; check the address or topic, and that the PMU is sending")
    for problem in problems:
        print(f"    problem: {problem}")
    return not problems
