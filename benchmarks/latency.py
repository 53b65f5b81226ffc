"""Round trips from packet to estimate at 120 frames/s, beside a bare echo on the same transport.

The two take turns, a second at a time, so that both meet the same machine.
"""

import socket
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from benchmarks.harness import Probe, broker_and_folder, running
from benchmarks.tables import table
from rotorwatch import design_filter, load_unit, save_design
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.support.recordings import SIMULATED, read_frames

RATE, SECONDS, NAME = 120, 10, "ieee14-g1"
SITE = """
service = {{clock = "lockstep"}}
connection = [{{name = "in", format = "json", url = "udp-listen://:{port}"}}]
unit = [{{design = "design.json", connection = "in"}}]
output = [{{format = "json", reply_to = "in"}}]
"""
Exchange = Callable[[bytes], None]


def compare(transport: str, payloads: list[bytes], echo: Exchange, ours: Exchange) -> list[list[object]]:
    timings: dict[Exchange, list[tuple[float, float]]] = {echo: [], ours: []}
    for second in range(SECONDS):
        for exchange, noted in timings.items():
            start = time.perf_counter()
            for k, payload in enumerate(payloads[second * RATE : (second + 1) * RATE], 1):
                time.sleep(max(0, start + k / RATE - time.perf_counter()))
                sent = time.perf_counter()
                exchange(payload)
                noted.append((time.perf_counter() - sent, sent - start - k / RATE))
    rows, floor = [], np.median(timings[echo], axis=0)[0] * 1e6
    for name, noted in zip(("echo", "rotorwatch"), timings.values(), strict=True):
        trip, lateness = np.array(noted).T * 1e6
        figures = np.median(trip), np.quantile(trip, 0.99), np.quantile(lateness, 0.99) - np.median(lateness)
        rows.append([transport, name, *map(round, figures), f"{np.median(trip) / floor:.2f}"])
    return rows


def udp_exchange(port: int) -> Exchange:
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.connect(("127.0.0.1", port))
    sender.settimeout(5)

    def exchange(payload: bytes) -> None:
        sender.send(payload)
        sender.recv(65535)

    for _ in range(600):
        with suppress(ConnectionRefusedError):
            exchange(b"[]")
            break
        time.sleep(0.1)
    return exchange


def main() -> None:
    payloads = [encode_frame(frame) for frame in read_frames(SIMULATED / NAME / "pmu.csv").tolist()]
    with broker_and_folder() as (broker, folder):
        save_design(design_filter(load_unit(SIMULATED / NAME / "unit.toml")), folder / "design.json")
        ports = free_port(), free_port()
        (folder / "site.toml").write_text(SITE.format(port=ports[1]))
        with running("benchmarks.echo", "udp", ports[0]), running("rotorwatch", "run", folder / "site.toml"):
            rows = compare("UDP, lockstep", payloads, *map(udp_exchange, ports))
        options = ("--broker", broker.url, "--wait", 0, "--clock", "stream")
        with (
            running("benchmarks.echo", "mqtt", broker.port),
            running("rotorwatch", "run", folder / "design.json", *options),
        ):
            ready = Probe(broker, "echo/ready", f"rotorwatch/{NAME}/status")
            probe = Probe(broker, "echo/out", f"rotorwatch/{NAME}/estimate")
            ready.until(lambda: len(ready.received) >= 2)

            def through(topic: str) -> Exchange:
                def exchange(payload: bytes) -> None:
                    probe.received.clear()
                    probe.client.publish(topic, payload)
                    probe.until(lambda: probe.received)

                return exchange

            rows += compare("mosquitto, wait 0", payloads, through("echo/in"), through(f"pmu/{NAME}"))
    table(
        ["transport", "service", "median (µs)", "p99 (µs)", "sender's pacing jitter, p99 (µs)", "median / echo's"], rows
    )


if __name__ == "__main__":
    main()
