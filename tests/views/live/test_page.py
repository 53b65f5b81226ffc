"""The live page through real mosquitto, real sockets and real Chromium."""

import asyncio
import http.client
import json
import signal
import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from rotorwatch import load_design
from rotorwatch.runtime.service.site import load_site
from rotorwatch.runtime.service.supervisor import Service
from rotorwatch.runtime.transport import lasting_connection
from rotorwatch.runtime.transport.broker import BrokerAccess, output_topic
from rotorwatch.runtime.transport.embedded_broker import embedded_broker, free_port
from rotorwatch.views.live import feed, server, snapshots, verdict
from tests.support.browser import PHONE
from tests.support.fleet import fleet_messages, write_site
from tests.support.servers import Listener, listening, wait_until
from tests.support.wire_tools import in_background
from tests.views.live.messages import estimate, event, health, table

TAG = "<img src=x onerror=alert(1)>&amp;/#%"


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(lasting_connection, "LONGEST_RETRY_S", 0.1)
    monkeypatch.setattr(snapshots, "KEPT_S", 0.05)
    monkeypatch.setattr(feed, "PROBE_S", 0.05)


@contextmanager
def watching(url, port=None, names=()):
    """Gives the port."""
    port = port or free_port()

    async def serve():
        heard = feed.Feed(BrokerAccess.parse(url), names)
        async with server.serving(snapshots.Snapshots(heard), "127.0.0.1", port):
            await heard.run()

    with in_background(serve()):
        wait_until(lambda: listening(port))
        yield port


def ask(port, path="/view.json", method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        response.body = response.read()
    connection.close()
    return response


def view(port, query=""):
    return json.loads(ask(port, f"/view.json{query}").body)


async def steady_unit(url, name, running):
    """Publishes while the event `running` is set, through restarts of the broker."""
    while True:
        with suppress(Exception):
            async with BrokerAccess.parse(url).client() as client:
                while True:
                    if running.is_set():
                        await client.publish(output_topic(name, "estimate"), estimate(time.time()))
                        await client.publish(output_topic(name, "health"), health(time.time(), time.time()))
                    await asyncio.sleep(0.05)
        await asyncio.sleep(0.05)


@pytest.fixture
def running():
    switch = threading.Event()
    switch.set()
    return switch


def sees(page, selector, text):
    page.locator(selector).filter(has_text=text).first.wait_for()


def test_both_views_show_what_was_published_and_text_stays_text(tab, mosquitto, monkeypatch):
    monkeypatch.setattr(verdict, "SILENT_S", 60)
    with watching(mosquitto.url) as port, Listener(mosquitto) as service:
        wait_until(lambda: not view(port)["problem"])
        slip, odd = event("pole_slip", 12, text=TAG), event("<a href='//x'>b</a>", 13, 14)
        for frame in [*range(100), *range(150, 200)]:
            service.client.publish(output_topic(TAG, "estimate"), estimate(frame / 10, 77 if frame == 31 else 41.5))
        service.client.publish(output_topic(TAG, "event"), odd.as_json())
        record = health(time.time(), 19.9, [slip], clock="stream", valid_s=23, warnings={"<b>": TAG}, service=TAG)
        service.client.publish(output_topic(TAG, "health"), record)
        service.client.publish("rotorwatch/F/estimates", table([f"g{k}" for k in range(149)], 5))
        service.client.publish("rotorwatch/lost/estimate", estimate(5, band=180))
        wait_until(lambda: len(view(port)["units"]) == 151)

        page = tab.open(f"http://127.0.0.1:{port}/")
        sees(page, "h1", "1 of 151 units needs attention")
        cells = page.locator("tbody tr").first.locator("td").all_inner_texts()
        assert cells[:2] == [TAG, "Alarm"] and cells[2].startswith("Pole slip") and cells[2].endswith(TAG)
        assert cells[3:7] == ["612.3", "−45.6", "1.012 pu", "41.5° ± 0.4°"]
        assert page.locator("tbody tr").count() == 100
        page.get_by_text("Show all").click()
        assert page.locator("tbody tr").count() == 151
        page.fill("#find", "LOST")
        assert page.locator("tbody td").nth(6).inner_text() == "unknown"
        page.fill("#find", "")

        page.locator("tbody a").first.click()
        page.wait_for_selector("#ed1_pu .main-svg")
        assert page.inner_text("#name") == TAG and "612.3 MW" in page.inner_text("#tiles")
        assert all(TAG in page.inner_text(part) for part in ("#reasons", "#events", "#link"))
        assert "<a href='//x'>b</a>" in page.locator(".annotation-text").all_text_contents()
        assert page.locator("img, #plots a").count() == 0
        band, _, line = page.evaluate("document.getElementById('load_angle_deg').data")
        assert max(filter(None, line["y"])) == 77 and max(filter(None, band["y"])) == pytest.approx(77.4)
        assert [y for x, y in zip(line["x"], line["y"], strict=True) if 10 <= x <= 15] == [None]

        page.set_viewport_size(PHONE)
        for address in ("#unit=nobody", "#", page.evaluate("location.hash")):
            page.evaluate("address => location.hash = address", address)
            sees(page, "main:visible", {"#unit=nobody": "Not heard", "#": "151 units"}.get(address, "Estimated states"))
            assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        page.goto("about:blank")


def test_the_page_shows_each_dead_link_and_recovers_by_itself(tab, mosquitto, monkeypatch, running):
    monkeypatch.setattr(verdict, "SILENT_S", 0.7)
    page, port = tab.page, free_port()
    page.clock.install()

    def comes_to(selector, text):
        """Hurries the page's timers on, so that it asks at once."""
        wait_until(lambda: page.clock.fast_forward(500) or text in page.inner_text(selector), 20)

    def is_stale(selector, text):
        comes_to(selector, text)
        comes_to("tbody", "No data")
        assert "612.3" not in page.inner_text("tbody") and "41.5" not in page.inner_text("tbody")

    def is_live():
        wait_until(lambda: comes_to("tbody", "612.3") or page.is_hidden("#banner"))

    with in_background(steady_unit(mosquitto.url, "g", running)):
        with watching(mosquitto.url, port):
            tab.open(f"http://127.0.0.1:{port}/")
            is_live()
            running.clear()
            is_stale("tbody", "Silent")
            running.set()
            is_live()
            mosquitto.kill()
            is_stale("#banner", f"Broker 127.0.0.1:{mosquitto.port}")
            mosquitto.start()
            is_live()
            assert tab.errors == []
        is_stale("#banner", "The server of this page does not answer")
        assert page.title().startswith("Not live")
        with watching(mosquitto.url, port):
            is_live()
        with socket.create_server(("127.0.0.1", port)):  # takes connections, and never answers
            is_stale("#banner", "The server of this page does not answer")
        with watching(mosquitto.url, port):
            is_live()
            page.evaluate("location.hash = 'unit=g'")
            comes_to("#tiles", "41.5°")
            page.wait_for_selector("#ed1_pu .main-svg")
        comes_to("#tiles", "not current")
        assert "41.5" not in page.inner_text("#tiles") and page.inner_text("#level") == "No data"
        comes_to("#plots", "no estimate")
        page.goto("about:blank")
    tab.errors[:] = [text for text in tab.errors if "net::ERR_" not in text]  # Chromium's own, while nothing listened


def test_a_frozen_broker_is_noticed_and_left_behind(mosquitto, monkeypatch, running):
    monkeypatch.setattr(feed, "LATE_S", 0.4)
    with in_background(steady_unit(mosquitto.url, "g", running)), watching(mosquitto.url) as port:

        def states():
            return [unit["state"] for unit in view(port)["units"]]

        wait_until(lambda: states() == ["Tracking"])
        mosquitto.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: "does not answer" in (view(port)["problem"] or ""))
        assert states() == ["Unknown"]
        mosquitto.process.send_signal(signal.SIGCONT)
        wait_until(lambda: states() == ["Tracking"])


def test_stuck_clients_hold_up_nobody_and_are_dropped(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 8)
    monkeypatch.setattr(server, "SWEEP_S", 0.02)
    requests = [b"", b"GET / HT", b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20]

    with watching(mosquitto.url) as port, ExitStack() as stack:
        stuck = [stack.enter_context(socket.create_connection(("127.0.0.1", port), 10)) for _ in range(12)]
        for index, client in enumerate(stuck):
            with suppress(ConnectionError):
                client.sendall(requests[index % 3])
        wait_until(lambda: not view(port)["problem"])
        assert len(ask(port, "/plotly.js").body) > 1e6
        monkeypatch.setattr(server, "IDLE_S", 0.1)
        time.sleep(0.3)
        for client in stuck:
            with suppress(ConnectionError), client.makefile("rb") as rest:
                assert len(rest.read()) < 50e6  # it ends, short of the twenty copies
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []


def test_the_server_is_read_only_and_keeps_to_its_host(mosquitto, caplog):
    with watching(mosquitto.url) as port:
        for host in ("localhost", f"LOCALHOST:{port}", "127.0.0.1:80", f"[::1]:{port}"):
            assert ask(port, Host=host).status == 200
        for host in ("example.com", f"localhost.example.com:{port}", "127.0.0.1.example.com", ""):
            assert ask(port, Host=host).status == 403
        assert [ask(port, method=method).status for method in ("HEAD", "POST", "PUT", "DELETE")] == [200, 405, 405, 405]
        assert [ask(port, path).status for path in ("/server.py", "/../errors.py")] == [404, 404]
        assert "default-src 'none'" in ask(port, "/").headers["Content-Security-Policy"]
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
            assert b" 400 " in client.recv(100)
    assert not any(record.exc_info for record in caplog.records)


def test_a_real_fleet_is_shown_and_unit_filters_it(mosquitto, design_file, frames, tmp_path):
    (tmp_path / "design.json").write_bytes(design_file("kundur-g3").read_bytes())
    site, _ = load_site(write_site(tmp_path, mosquitto, 3, 'fleet = "F", clock = "stream"'), load_design)
    service = Service(site, BrokerAccess.parse(mosquitto.url))
    with watching(mosquitto.url, names=["g1", "absent"]) as port, Listener(mosquitto) as gateway:
        with in_background(service.run()):
            gateway.await_state("F", "online")
            wait_until(lambda: not view(port)["problem"])
            for _, payload in fleet_messages(frames[:180], 3, 100, 0)[0]:
                gateway.client.publish("pmu/F", payload)
            wait_until(lambda: view(port)["units"][-1]["point"] and gateway.latest("g1", "health")["point"])
            absent, unit = view(port)["units"]
            assert (absent["name"], absent["state"], unit["name"], unit["state"]) == (
                "absent",
                "Silent",
                "g1",
                "Tracking",
            )
            assert unit["point"]["p_mw"] == pytest.approx(gateway.latest("g1", "health")["point"]["p_mw"], rel=0.02)
        wait_until(lambda: view(port, "?unit=g1")["unit"]["state"] == "Service down")
        gateway.await_state("F", "offline")
        tables = gateway.messages["rotorwatch/F/estimates"]
        angles = [
            a for each in tables for name, a in zip(each["unit"], each["load_angle_deg"], strict=True) if name == "g1"
        ]
        shown = view(port, "?unit=g1")["unit"]["series"]["states"]["load_angle_deg"]
        assert max(filter(None, shown["high"])) == pytest.approx(max(filter(None, angles)))


def test_the_embedded_broker_answers_the_probe_too():
    async def scenario():
        async with embedded_broker() as broker:
            heard = feed.Feed(broker, [])
            listening_to_it = asyncio.create_task(heard.run())
            async with asyncio.timeout(10):
                while heard.problem(time.monotonic() + feed.LATE_S - 0.1) or time.monotonic() < soonest:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
            heard.stop()
            await listening_to_it

    soonest = time.monotonic() + 0.4
    asyncio.run(scenario())


@pytest.mark.parametrize("deployed", [False], indirect=True)
def test_the_command_waits_for_its_broker_logs_in_and_stops_cleanly(deployed, processes, cli):
    def command(password, port):
        login = [
            "--username",
            "viewer",
            "--password-file",
            deployed.keys / password,
            "--ca-file",
            deployed.keys / "ca.pem",
        ]
        return "watch", "--broker", deployed.settings("viewer")["url"], *login, "--web", port

    deployed.kill()
    process = processes.start(*command("password", port := free_port()))
    wait_until(lambda: listening(port) and "broker is running" in view(port)["problem"])
    deployed.start()
    wait_until(lambda: not view(port)["problem"])
    assert f"http://127.0.0.1:{port}/" in process.output()
    for arguments, status, words in (
        (command("password", port), 1, f"--web 127.0.0.1:{port}: cannot listen: Address already in use"),
        (command("wrong", free_port()), 1, "password"),
        (command("password", "http://host"), 2, "give PORT or HOST:PORT"),
        ((*command("password", port), "--once"), 2, "give one of them"),
    ):
        result = cli(*arguments)
        assert result[0] == status and words in result[2]
    process.terminate()
    assert process.wait() == 0
