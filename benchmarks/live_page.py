"""The live page on a real fleet, through mosquitto and in Chromium. Give a number of units to try another.

The peer is a bare subscriber in a process of its own, which only parses the same messages with the standard library.
"""

import json
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from urllib.request import urlopen

import numpy as np
import psutil
from msgspec.structs import replace

from benchmarks.fleet import RATE, recording
from benchmarks.harness import Probe, running
from benchmarks.tables import table
from rotorwatch import design_filter, load_unit, save_design
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.support.browser import Tab, chromium
from tests.support.fleet import fleet_messages, write_site
from tests.support.recordings import SIMULATED
from tests.support.servers import Mosquitto, listening, wait_until

WAIT_S, SETTLING_S, OTHER_READERS, STUCK_READERS = 0.3, 5, 10, 10
# Each notes, ten times a second, the time and what the page shows.
FLEET_SAMPLE = """[document.querySelectorAll('tbody tr').length,
    document.querySelectorAll('tbody tr[data-level="no data"]').length,
    [...document.querySelectorAll('tbody b')].filter(why => why.textContent.includes('Disturbance')).length]"""
UNIT_SAMPLE = "[Date.parse(document.getElementById('speed_pu')?.data?.at(-1).x.at(-2) + 'Z') / 1000]"


def bare_subscriber(port: int, start: float, end: float) -> tuple[float, list[float], dict[str, float]]:
    """Its share of a core, the age of each table's newest row, and when it first heard of each unit's disturbance."""
    probe, ages, disturbed = Probe(SimpleNamespace(port=port), "rotorwatch/#"), [], {}

    def parse(_, __, message) -> None:
        record = json.loads(message.payload)
        if message.topic.endswith("/estimates") and time.time() > start + SETTLING_S:
            ages.append(time.time() - record["time"][-1])
        elif record.get("kind") == "disturbance":
            disturbed.setdefault(record["unit"], time.time())

    probe.client.on_message = parse
    probe.client.loop_start()
    time.sleep(start - time.time())
    used = time.process_time()
    time.sleep(end - time.time())
    return (time.process_time() - used) / (end - start), ages, dict(disturbed)


def poll(url: str, end: float) -> None:
    while time.time() < end:
        with urlopen(url) as response:
            response.read()
        time.sleep(1)


def measure(broker: Mosquitto, port: int, watch: psutil.Process, units: int, stack: ExitStack) -> None:
    url, browser = f"http://127.0.0.1:{port}/", stack.enter_context(chromium())
    tabs = Tab(browser), Tab(browser)
    fleet, unit = tabs[0].open(url), tabs[1].open(f"{url}#unit=g0")
    fleet.get_by_text(f"of {units:,} units").wait_for(timeout=180_000)
    if units > 100:
        fleet.get_by_text("Show all").click()
    for page, sample in ((fleet, FLEET_SAMPLE), (unit, UNIT_SAMPLE)):
        page.evaluate(f"window.seen = []; setInterval(() => seen.push([Date.now() / 1000, ...{sample}]), 100)")

    start = round(time.time() + 8 + units / 100)
    messages, _ = fleet_messages(recording(), units, start, 0.05, RATE)
    end = messages[-1][0]
    pool = stack.enter_context(ProcessPoolExecutor(1, get_context("spawn")))
    peer, gateway = pool.submit(bare_subscriber, broker.port, start, end), Probe(broker, "unused")
    gateway.client.loop_start()
    for _ in range(STUCK_READERS):
        stuck = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        stuck.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 10)
    assert time.time() < start, "the messages took too long to make"
    time.sleep(start - time.time())
    for index in range(OTHER_READERS):
        threading.Timer(index / OTHER_READERS, poll, (f"{url}view.json", end - 1)).start()
    used = sum(watch.cpu_times()[:2])
    for due, payload in messages:
        time.sleep(max(0, due - time.time()))
        gateway.client.publish("pmu/F", payload)
    share = (sum(watch.cpu_times()[:2]) - used) / (time.time() - start)

    peer_share, peer_ages, disturbed = peer.result()
    rows, plotted = (np.array(page.evaluate("seen"), float) for page in (fleet, unit))
    rows, plotted = (seen[(seen[:, 0] > start + SETTLING_S) & (seen[:, 0] < end)] for seen in (rows, plotted))
    assert (rows[:, 1] == units).all(), "not every unit was listed"
    print(f"Units with a disturbance: {len(disturbed)} by the subscriber, and {rows[:, 3].max():.0f} on the page.")
    assert not any(tab.errors + tab.outside for tab in tabs)
    ages, all_shown = plotted[:, 0] - plotted[:, 1], rows[rows[:, 3].argmax(), 0]
    table(
        [f"{units:,} units", "the page", "bare subscriber", "ratio"],
        [
            [label, ours, theirs, ours / theirs]
            for label, ours, theirs in (
                ("share of a core, without the browser", share, peer_share),
                ("age of the newest estimate, median (s)", np.nanmedian(ages), np.median(peer_ages)),
                ("the same, greatest (s)", np.nanmax(ages), max(peer_ages)),
                (
                    "from the first event to all units' (s)",
                    all_shown - min(disturbed.values()),
                    np.ptp(list(disturbed.values())),
                ),
            )
        ],
    )
    print(f"Rows shown as having no data: {rows[:, 2].mean() / units:.2%}.")
    print(f"Memory: {watch.memory_info().rss / 1e6:.0f} MB.")


def main() -> None:
    units, port = int(sys.argv[1]) if sys.argv[1:] else 1000, free_port()
    with ExitStack() as stack:
        folder, unit = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            load_unit(SIMULATED / "kundur-g3/unit.toml"),
        )
        save_design(design_filter(replace(unit, pmu=replace(unit.pmu, rate=RATE))), folder / "design.json")
        broker = stack.enter_context(Mosquitto(folder))
        stack.enter_context(
            running("rotorwatch", "run", write_site(folder, broker, units, f'fleet = "F", wait = {WAIT_S}'))
        )
        watch = stack.enter_context(running("rotorwatch", "watch", "--broker", broker.url, "--web", port))
        wait_until(lambda: listening(port))
        measure(broker, port, psutil.Process(watch.pid), units, stack)


if __name__ == "__main__":
    main()
