"""A fleet through mosquitto: the load on one process, and its rate with one message for each frame."""

import time
from pathlib import Path

import msgspec
import numpy as np
import psutil

from benchmarks.harness import Probe, broker_and_folder, running
from benchmarks.tables import table
from rotorwatch import design_filter, load_unit, save_design
from rotorwatch.devices.wire.json_packets import encode_frame
from tests.support.fleet import RATE, fleet_messages, write_site
from tests.support.recordings import SIMULATED, read_frames
from tests.support.servers import Mosquitto

SECONDS, SINGLE_UNITS, IN_FLIGHT = 19, 20, 200
RECORDING = read_frames(SIMULATED / "kundur-g3/pmu.csv")


class _Times(msgspec.Struct):
    time: list[float]
    status: list[str]


def load(broker: Mosquitto, folder: Path, units: int, findings: bool = True) -> list[object]:
    name = f"f{units}{findings:d}"
    # The concentrator adds up to a frame, so the packets are up to 100 ms old when they are sent.
    site = write_site(folder, broker, units, f'fleet = "{name}", wait = 0.12')
    site.write_text(site.read_text() + ("" if findings else "[findings]\nenabled = false\n"))
    with running("rotorwatch", "run", site) as process:
        probe = Probe(broker, f"rotorwatch/{name}/status", f"rotorwatch/{name}/estimates")
        probe.until(lambda: probe.received)
        service, start = psutil.Process(process.pid), round(time.time()) + 5
        messages, sent = fleet_messages(RECORDING[: SECONDS * RATE], units, start, 0.1 - 1 / RATE)
        probe.until(lambda: time.time() >= start)
        used, offset = sum(service.cpu_times()[:2]), time.time() - time.monotonic()
        for due, payload in messages:
            probe.until(lambda: time.time() >= due)  # noqa: B023
            probe.client.publish(f"pmu/{name}", payload)
        probe.until(lambda: time.time() >= start + SECONDS + 0.4)
        share, memory = (sum(service.cpu_times()[:2]) - used) / (SECONDS + 0.4), service.memory_info().rss / 1e6
    tables = [
        (m.timestamp + offset, msgspec.json.decode(m.payload, type=_Times))
        for m in probe.received
        if m.topic.endswith("estimates")
    ]
    measured = sum(columns.status.count("measured") for _, columns in tables)
    ages = np.concatenate([received - np.array(columns.time) for received, columns in tables])
    return [
        f"{units}{'' if findings else ', findings off'}",
        sent,
        f"{measured / sent:.2%}",
        f"{share:.0%}",
        share / (units * RATE) * 1e6,
        round(np.quantile(ages, 0.99) * 1e3),
        round(memory),
    ]


def rate(probe: Probe, packets: list[tuple[str, bytes]]) -> float:
    probe.received.clear()
    start = time.perf_counter()
    for sent, packet in enumerate(packets):
        probe.until(lambda: sent - len(probe.received) < IN_FLIGHT)  # noqa: B023
        probe.client.publish(*packet)
    probe.until(lambda: len(probe.received) == len(packets))
    return len(packets) / (time.perf_counter() - start)


def single_messages(broker: Mosquitto, folder: Path) -> list[list[object]]:
    site = write_site(folder, broker, SINGLE_UNITS, 'clock = "stream", wait = 0')
    with running("benchmarks.echo", "mqtt", broker.port), running("rotorwatch", "run", site):
        ready = Probe(broker, "echo/ready", *(f"rotorwatch/g{index}/status" for index in range(SINGLE_UNITS)))
        probe = Probe(broker, "echo/out", "rotorwatch/+/estimate")
        ready.until(lambda: len(ready.received) > SINGLE_UNITS)
        rates = []
        for part in np.split(RECORDING, 3):
            ours = [(f"pmu/g{i}", encode_frame(frame)) for frame in part.tolist() for i in range(SINGLE_UNITS)]
            rates.append((rate(probe, [("echo/in", payload) for _, payload in ours]), rate(probe, ours)))
    echo, ours = np.median(rates, axis=0)
    return [
        ["aiomqtt echo", round(echo), "1.00"],
        [f"rotorwatch, {SINGLE_UNITS} units", round(ours), f"{ours / echo:.2f}"],
    ]


def main() -> None:
    with broker_and_folder() as (broker, folder):
        save_design(design_filter(load_unit(SIMULATED / "kundur-g3/unit.toml")), folder / "design.json")
        header = [
            "units",
            "frames sent",
            "used in time",
            "share of a core",
            "µs per estimate",
            "age, p99 (ms)",
            "memory (MB)",
        ]
        table(header, [load(broker, folder, *case) for case in ((100,), (1000,), (1000, False))])
        table(["one message for each frame", "messages/s", "over the echo's"], single_messages(broker, folder))


if __name__ == "__main__":
    main()
