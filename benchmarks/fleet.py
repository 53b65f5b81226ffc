"""A fleet on the wall clock, through mosquitto with the shipped settings. Give numbers of units to try others."""

import asyncio
import json
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
import psutil
from msgspec.structs import replace

from benchmarks.harness import running
from benchmarks.tables import table
from rotorwatch import design_filter, load_unit, save_design
from rotorwatch.devices.frames import I_ANG, V_ANG
from tests.support.deployed import Deployed, make_keys
from tests.support.fleet import fleet_messages, write_site
from tests.support.recordings import SIMULATED, read_frames

RATE, CALM_S, WAIT_S = 30, 20, 0.15
OLDEST_S = 0.1  # of a frame when it is sent; the concentrator's own wait of up to a frame is part of that
FAULT = read_frames(SIMULATED / "kundur-g3/pmu.csv")[:: 60 // RATE]
HEADER = ["units", "frames sent", "used in time", "events", "share of a core", "over json's"]
HEADER += ["age, median (ms)", "p99", "greatest", "memory (MB)"]

Messages = list[tuple[float, bytes]]


class _Times(msgspec.Struct):
    time: list[float]
    status: list[str]


def recording() -> np.ndarray:
    """The calm seconds before the fault, over and over, and then the fault and its ringdown."""
    calm = FAULT[: 4 * RATE].copy()
    angles = calm[:, [V_ANG, I_ANG]]
    assert np.ptp(angles, axis=0).max() < 2, "the repeats would not join"
    return np.concatenate([*[calm] * (CALM_S // 4), FAULT])


async def exchange(
    broker: Deployed, name: str, units: int, pid: int
) -> tuple[Messages, int, dict[str, Messages], float]:
    """What was sent, its number of frames, what came back by the topic's last part, and the share of a core."""
    came: dict[str, Messages] = {"status": [], "estimates": [], "event": []}

    def keep(topic: str, payload: bytes, _: bool) -> None:
        came[topic.rpartition("/")[2]].append((time.time(), payload))

    async with broker.access("viewer").client(receive=keep) as viewer:
        await viewer.subscribe([(f"rotorwatch/{leaf}", 0) for leaf in (f"{name}/status", "+/estimates", "+/event")])
        while not came["status"]:  # noqa: ASYNC110
            await asyncio.sleep(0.2)
        start = round(time.time() + 3 + units / 200)
        messages, sent = await asyncio.to_thread(fleet_messages, recording(), units, start, OLDEST_S - 1 / RATE, RATE)
        assert time.time() < start, "the messages took too long to make"
        await asyncio.sleep(start - time.time() - 0.5)
        async with broker.access("gateway").client() as gateway:
            service = psutil.Process(pid)
            used = sum(service.cpu_times()[:2])
            for due, payload in messages:
                await asyncio.sleep(due - time.time())
                await gateway.publish(f"pmu/{name}", payload)
            share = (sum(service.cpu_times()[:2]) - used) / (time.time() - start)
        await asyncio.sleep(3)
    return messages, sent, came, share


def json_share(sent: Messages, came: Messages) -> float:
    """The share of a core that the standard library's json needs just to read and write the same tables."""
    tables = [json.loads(payload) for _, payload in came[::50]]
    start = time.process_time()
    for _, payload in sent[::50]:
        json.loads(payload)
    for columns in tables:
        json.dumps(columns)
    return 50 * (time.process_time() - start) / (sent[-1][0] - sent[0][0])


def load(broker: Deployed, folder: Path, units: int, findings: bool) -> list[object]:
    name = f"f{units}{findings:d}"
    site = write_site(folder, broker, units, f'fleet = "{name}", wait = {WAIT_S}')
    site.write_text(site.read_text() + ("" if findings else "[findings]\nenabled = false\n"))
    with running("rotorwatch", "run", site) as process:
        messages, sent, came, share = asyncio.run(exchange(broker, name, units, process.pid))
        memory = psutil.Process(process.pid).memory_info().rss / 1e6
    measured, ages = 0, []
    for received, payload in came["estimates"]:
        columns = msgspec.json.decode(payload, type=_Times)
        measured += columns.status.count("measured")
        ages.append(received - np.array(columns.time))
    return [
        f"{units}{'' if findings else ', findings off'}",
        sent,
        f"{measured / sent:.3%}",
        len({json.loads(payload)["id"] for _, payload in came["event"]}),
        f"{share:.0%}",
        share / json_share(messages, came["estimates"]),
        *(round(age * 1e3) for age in np.quantile(np.concatenate(ages), (0.5, 0.99, 1))),
        round(memory),
    ]


def main() -> None:
    cases = [(int(units), True) for units in sys.argv[1:]] or [(1000, True), (5000, True), (5000, False)]
    with tempfile.TemporaryDirectory() as name:
        folder, unit = Path(name), load_unit(SIMULATED / "kundur-g3/unit.toml")
        save_design(design_filter(replace(unit, pmu=replace(unit.pmu, rate=RATE))), folder / "design.json")
        broker = Deployed(folder, make_keys(folder))
        broker.start()
        try:
            table(HEADER, [load(broker, folder, *case) for case in cases])
        finally:
            broker.kill()


if __name__ == "__main__":
    main()
