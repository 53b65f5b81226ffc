"""The demonstration: simulator, lossy link, broker, service and a live view, all in this process."""

import asyncio
import contextlib
from pathlib import Path
from typing import Any

import aiomqtt
import msgspec
import numpy as np
from rich.console import Console
from rich.live import Live
from rich.table import Table

from rotorwatch.cli.common import note, tally
from rotorwatch.design.synthesis import design_filter
from rotorwatch.devices.frames import BANDS, ESTIMATE_ROW, QUANTITIES, STATUSES
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import load_unit
from rotorwatch.errors import RotorwatchError
from rotorwatch.replay.log import Packets, in_arrival_order, through_link
from rotorwatch.replay.publisher import publish
from rotorwatch.replay.scoring import SETTLING_S, Score, Truth
from rotorwatch.runtime.service.site import ServiceSettings, Site
from rotorwatch.runtime.service.supervisor import Service
from rotorwatch.runtime.transport.broker import output_topic
from rotorwatch.runtime.transport.embedded_broker import embedded_broker
from rotorwatch.views.plot import PANELS, Plot

BENCH = Bench(duration=10, event=(Event(kind="fault", at=2.5, length=0.1), Event(kind="power-step", at=6, size=-0.1)))
LOSS, DELAY = 0.2, (0.01, 0.1)
TITLE = f"A 100 ms fault, then a power step: {LOSS:.0%} of packets lost, the rest up to {DELAY[1] * 1e3:.0f} ms late"
BARS = "▁▂▃▄▅▆▇█"


def _view(estimates: list[dict[str, Any]], truth: Truth, rate: float) -> Table:
    latest = estimates[-1]
    table = Table("", "estimate", "truth", "last 3 s", title=f"t = {latest['time']:5.2f} s   {latest['status']:9}")
    for name, label in PANELS.items():
        recent = [estimate[name] for estimate in estimates[-round(3 * rate) :: round(rate / 12)]]
        heights = np.interp(recent, (truth[name].min() - 1e-9, truth[name].max()), (0, len(BARS) - 1))
        spark = "".join(BARS[round(height)] for height in heights) if np.ptp(truth[name]) else ""
        table.add_row(label, f"{latest[name]:9.4f}", f"{truth[name][round(latest['time'] * rate)]:9.4f}", f"{spark:36}")
    return table


async def show(picture: Path) -> None:
    unit = load_unit(Path(__file__).with_name("demo.toml"))
    plant = Plant(unit, BENCH)
    reports, states = zip(*(plant.step() for _ in range(plant.frames)), strict=True)
    frames, truth = np.array(reports), {name: np.array([state[name] for state in states]) for name in states[0]}
    plot, score, rate = Plot(picture, TITLE, truth), Score(truth, unit.pmu.rate), unit.pmu.rate
    print(f"Designing a filter for a 900 MVA unit at {rate:g} frames/s.", flush=True)
    design = design_filter(unit, note=note)
    print(f"Certified at μ = {design.figures['mu']:.3g}.", flush=True)
    link = LossyLink(LOSS, DELAY, seed=1)
    packets = in_arrival_order(through_link([Packets(frames, np.full(len(frames), np.nan))], link))
    estimates: list[dict[str, Any]] = []

    async def watch(client: aiomqtt.Client, live: Live) -> None:
        async for message in client.messages:
            if message.topic.value != output_topic(unit.name, "estimate"):
                if b"offline" in message.payload:
                    return
                online.set()
                continue
            estimates.append(estimate := msgspec.json.decode(message.payload))
            if live.console.is_terminal and len(estimates) % 5 == 0:
                live.update(_view(estimates, truth, rate), refresh=True)
            elif not live.console.is_terminal and len(estimates) % rate == 0:
                time, angle = estimate["time"], estimate["delta_deg"]
                print(f"t = {time:5.2f} s  angle {angle:7.2f}°  truth {truth['delta_deg'][round(time * rate)]:7.2f}°")

    async with embedded_broker() as broker:
        service, online = Service(Site.of_designs([design], ServiceSettings(clock="stream")), broker), asyncio.Event()
        print(f"{TITLE}, through MQTT at {broker}.", flush=True)
        async with broker.client() as client:
            await client.subscribe([(output_topic(unit.name, leaf), 0) for leaf in ("estimate", "status")])
            with Live(console=Console(), auto_refresh=False) as live, contextlib.suppress(TimeoutError):
                async with asyncio.timeout(BENCH.duration + 30):
                    tasks = asyncio.create_task(service.run()), asyncio.create_task(watch(client, live))
                    try:
                        await online.wait()
                        await publish(packets, unit.name, broker, speed=1, stamps="log", note=note)
                        await asyncio.sleep(0.3)
                    finally:
                        service.stop()
                    await asyncio.gather(*tasks)

    if len(estimates) < 0.95 * len(frames):
        raise RotorwatchError(f"only {len(estimates)} of {len(frames)} estimates came back through the broker")
    rows = np.zeros(len(estimates), ESTIMATE_ROW)
    for name in ("time", *QUANTITIES, *BANDS):
        rows[name] = [estimate[name] for estimate in estimates]
    rows["status"] = [STATUSES.index(estimate["status"]) for estimate in estimates]
    score(rows)
    plot(rows)
    plot.save()
    print(f"Packets: {tally(service.health[0].packets | {'lost': link.lost})}.")
    print(
        f"RMSE from {SETTLING_S:g} s on: angle {score.rmse['delta_deg']:.3f}°, speed {score.rmse['speed_pu']:.1e} pu."
    )
    print(f"The plot is in {picture}.")
