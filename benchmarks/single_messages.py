"""The service's rate with one message for each frame, against a bare echo through the same mosquitto."""

import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Probe, broker_and_folder, running
from benchmarks.tables import table
from rotorwatch import design_filter, load_unit, save_design
from rotorwatch.devices.wire.json_packets import encode_frame
from tests.support.fleet import write_site
from tests.support.recordings import SIMULATED, read_frames
from tests.support.servers import Mosquitto

SINGLE_UNITS, IN_FLIGHT = 20, 200
RECORDING = read_frames(SIMULATED / "kundur-g3/pmu.csv")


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
        table(["one message for each frame", "messages/s", "over the echo's"], single_messages(broker, folder))


if __name__ == "__main__":
    main()
