"""What goes wrong around a running service: a second one, a pause, a kill, a host that is not ready."""

import asyncio
import json
import os
import re
import signal
import socket
import tempfile
import time
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from rotorwatch.runtime.service import health_connection, hold_ups, metrics, preflight, supervisor, topics
from rotorwatch.runtime.service.site import Site, Worker, load_site
from rotorwatch.runtime.service.site_file import ServiceSettings
from rotorwatch.runtime.transport import mqtt_client
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.embedded_broker import embedded_broker, free_port
from rotorwatch.views.terminal import Board
from tests.runtime.service.test_operations import get
from tests.runtime.transport.test_mqtt_connection import until
from tests.support.recordings import ROOT
from tests.support.servers import Listener, Mosquitto, wait_until
from tests.support.wire_tools import IDCODE, FakePmu, encode_recording

RATE = 60


def write_site(path, units, service="", more="", url="mqtt://127.0.0.1:1"):
    tables = "".join(f'[[unit]]\ndesign = "design.json"\nname = "{name}"\n' for name in units)
    path.write_text(f'broker = {{url = "{url}"}}\nservice = {{{service}}}\n{tables}{more}')
    return path


@pytest.fixture
def serve(design, tmp_path, monkeypatch):
    """Runs a service in this process, with five reviews in the time of one."""
    monkeypatch.setattr(supervisor, "BEATS_PER_S", 4)

    @asynccontextmanager
    async def running(broker, units, fleet=None, worker=None):
        path = write_site(tmp_path / "site.toml", units, f'fleet = "{fleet}"' if fleet else "")
        service = supervisor.Service(load_site(path, lambda _: design, worker)[0], broker)
        task = asyncio.create_task(service.run())
        try:
            await until(lambda: task.done() or all(health.connected for health in service.health))
            yield service
        finally:
            service.stop()
            await task

    return running


@contextmanager
def guarded_broker(folder, left_out="nothing"):
    """Under the shipped ACL's rules for the service, which are given to anyone."""
    rules = (ROOT / "deploy/mosquitto.acl").read_text().split("user rotorwatch\n")[1].split("\n\n")[0]
    (folder / "acl").write_text("".join(f"{rule}\n" for rule in rules.splitlines() if left_out not in rule))
    with Mosquitto(folder, f"allow_anonymous true\nacl_file {folder / 'acl'}") as broker:
        yield broker


def doubled(service):
    return {health.name for health in service.health if "duplicate" in health.warnings}


async def reviews(service, count):
    for _ in range(count):
        await until(lambda last=service.health[-1]: service.health[-1] is not last)


def retained(broker):
    """The health that a new subscriber is given."""
    with Listener(broker) as listener:
        listener.client.publish("rotorwatch/end/of", "1")
        wait_until(lambda: listener.latest("end", "of"))
        return {found[-1]["name"]: found[-1] for topic, found in listener.messages.items() if topic.endswith("health")}


@pytest.mark.parametrize(
    ("first", "second", "said_by_first", "said_by_second"),
    [
        (("ab",), ("bc",), "b", "b"),
        (("a", "F"), ("b", "F"), "F", "F"),
        (("ab", "F"), ("bc", "G"), "bF", "bG"),
        (("ab", "F"), ("b",), "bF", "b"),
    ],
)
def test_two_services_for_one_unit_both_say_so_until_one_stops(
    serve, tmp_path, caplog, first, second, said_by_first, said_by_second
):
    label, port = said_by_first[-1], free_port()

    async def scenario(access):
        async with serve(access, *first) as one:
            async with serve(access, *second) as two:
                await until(lambda: (doubled(one), doubled(two)) == (set(said_by_first), set(said_by_second)))
                for leaf in ("status", "health"):
                    await until(lambda leaf=leaf: "duplicate" in listener.latest(label, leaf).get("warnings", {}))
                assert f'rotorwatch_warning{{code="duplicate",unit="{label}"}} 1' in shown_in_metrics(one)
            await reviews(one, 3)  # sooner than the other's last record runs out
            assert not doubled(one)
            await until(lambda: listener.latest(label, "status") == {"state": "online"})

    def shown_in_metrics(service):
        with metrics.serve_metrics(str(port), lambda: service.health):
            return get(port, "/metrics")[1]

    with guarded_broker(tmp_path) as broker, Listener(broker) as listener:
        asyncio.run(scenario(BrokerAccess.parse(broker.url)))
    assert sum("duplicate: another service" in record.getMessage() for record in caplog.records) == 2


def test_workers_a_restart_a_reconnection_and_old_records_are_no_second_service(serve, mosquitto, caplog):
    access, units = BrokerAccess.parse(mosquitto.url), "abcdef"
    with Listener(mosquitto) as listener:
        for name in (*units, "F.1"):
            old = {"name": name, "clock": "wall", "condition": "tracking"}
            listener.client.publish(f"rotorwatch/{name}/health", json.dumps(old), 1, retain=True).wait_for_publish()

    async def scenario():
        async with serve(access, units, "F", Worker(1, 2)) as one:
            for _ in range(2):
                async with serve(access, units, "F", Worker(2, 2)) as two:
                    await reviews(two, 2)
            mosquitto.kill()
            await until(lambda: not one.health[-1].connected)
            mosquitto.start()
            await until(lambda: one.health[-1].connected)
            await reviews(one, 2)

    asyncio.run(scenario())
    assert "duplicate" not in caplog.text


def test_a_rival_that_falls_silent_is_forgotten_and_junk_is_none(serve, mosquitto):
    async def scenario():
        async with serve(BrokerAccess.parse(mosquitto.url), "ab", "F") as service:
            async with BrokerAccess.parse(mosquitto.url).client() as other:
                for junk in (b"", b"\xff", b"[]", b"{}", b'{"condition": "stopped"}', b"[" * 9000):
                    await other.publish("rotorwatch/a/health", junk)
                await other.publish("rotorwatch/b/health", b'{"condition": "tracking", "service": "x", "valid_s": 1}')
            await until(lambda: doubled(service) == {"b", "F"})
            await until(lambda: not doubled(service))

    asyncio.run(scenario())


def test_an_acl_that_hides_health_is_pointed_out_and_stops_nothing(serve, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(health_connection, "UNHEARD_RECORDS", 3)

    async def scenario():
        async with serve(BrokerAccess.parse(broker.url), "a") as service:
            await until(lambda: "read rotorwatch/+/health" in caplog.text)
            assert service.health[0].connected and not service.health[0].warnings

    with guarded_broker(tmp_path, left_out="health") as broker:
        asyncio.run(scenario())


@pytest.mark.parametrize(("fleet", "most_wills"), [(None, 100), (None, 1), ("F", 100)])
def test_after_an_orderly_stop_all_health_says_stopped(serve, mosquitto, monkeypatch, fleet, most_wills):
    monkeypatch.setattr(topics, "MOST_WILLS", most_wills)
    names, began = {"a", "b", fleet} - {None}, time.time()

    async def scenario():
        async with serve(BrokerAccess.parse(mosquitto.url), "ab", fleet):
            await until(lambda: retained(mosquitto).keys() == names)

    asyncio.run(scenario())
    records = retained(mosquitto)
    assert records.keys() == names
    for record in records.values():
        assert (record["condition"], record["connected"], list(record["warnings"])) == ("stopped", False, ["stopped"])
        assert began < record["time"] < time.time()


def test_a_broker_without_mqtt_5_gets_a_fleets_health_unretained(serve, caplog, monkeypatch):
    monkeypatch.setattr(mqtt_client, "TIMEOUT_S", 1.0)  # amqtt may not answer a greeting that it cannot read

    async def scenario():
        async with asyncio.timeout(30), embedded_broker() as access, serve(access, "a", "F"), access.client() as late:
            await late.subscribe("rotorwatch/a/health")
            async for message in late.messages:
                if message.topic.value == "rotorwatch/a/health":  # amqtt sends others too
                    return message

    message = asyncio.run(scenario())
    assert not message.retain and json.loads(message.payload)["fleet"] == "F" and "no MQTT 5" in caplog.text


def test_a_connection_that_is_cut_leaves_health_that_says_stopped(mosquitto):
    async def scenario():
        well = Health(name="a", clock="wall", condition="tracking", connected=True)
        connection = health_connection.HealthConnection(BrokerAccess.parse(mosquitto.url), well, [], lambda: True)
        connection.report(well)
        task = asyncio.create_task(connection.run())
        await until(lambda: listener.latest("a", "health").get("condition") == "tracking")
        task.cancel()  # closes the socket without a word, as a kill does
        await until(lambda: listener.latest("a", "health")["condition"] == "stopped")

    with Listener(mosquitto) as listener:
        asyncio.run(scenario())
    left = retained(mosquitto)["a"]
    assert (left["condition"], left["connected"], left["time"]) == ("stopped", False, None)


@pytest.mark.slow
def test_a_pause_loses_no_frame_from_the_counts_and_a_kill_leaves_no_good_health(
    design_file, frames, mosquitto, processes, tmp_path
):
    """One test, since each process costs seconds. `cut` stands for a sender whose frames are dropped out of sight."""
    WatchedEngine([])  # compiles the kernels, which on a cold cache would outlast the wait for the services
    (tmp_path / "design.json").write_text(design_file("kundur-g3").read_text())
    udp_port, frames = free_port(), frames[:1].repeat(9 * RATE, axis=0)
    frames[1::2, 1] *= 1.0001  # or they would be rejected as frozen
    configuration = encode_recording("c37118", frames[:1])[1][0]
    with FakePmu(configuration) as pmu, Listener(mosquitto) as listener, socket.socket(type=socket.SOCK_DGRAM) as udp:
        devices = "".join(
            f'[[unit]]\ndesign = "design.json"\nname = "{name}"\nconnection = "{name}"\n'
            f'[[connection]]\nname = "{name}"\nurl = "{url}"\nformat = "{form}"\nidcode = {IDCODE}\n'
            for name, url, form in (("tcp", pmu.url, "c37118"), ("udp", f"udp-listen://127.0.0.1:{udp_port}", "json"))
        )
        sites = [(["mqtt", "cut"], "wait = 0.5", devices), (["member"], 'wait = 0.5, fleet = "F"', "")]
        services = [
            processes.start("run", write_site(tmp_path / f"{number}.toml", *site, mosquitto.url))
            for number, site in enumerate(sites)
        ]
        names = ("mqtt", "cut", "tcp", "udp", "member")
        wait_until(lambda: all(listener.latest(name, "health").get("connected") for name in names))
        pmu.send()
        frames[:, 0] = (round(time.time() * RATE) + 6 + np.arange(len(frames))) / RATE
        pause = range(int(1.5 * RATE), int(6.8 * RATE))
        for k, (frame, data) in enumerate(zip(frames, encode_recording("c37118", frames)[1][1:], strict=True)):
            time.sleep(max(0, frame[0] - time.time()))
            if k in (pause.start, pause.stop):
                for service in services:
                    service.send_signal(signal.SIGSTOP if k in pause else signal.SIGCONT)
            payload = encode_frame(frame.tolist())
            table = {"unit": ["member"], **{key: [value] for key, value in json.loads(payload).items()}}
            listener.client.publish("pmu/F", json.dumps(table))
            for name in ("mqtt",) if k in pause else ("mqtt", "cut"):
                listener.client.publish(f"pmu/{name}", payload)
            udp.sendto(payload, ("127.0.0.1", udp_port))
            pmu.push(data)
        wait_until(lambda: all(sum(listener.latest(n, "health")["packets"].values()) == len(frames) for n in names), 10)
        assert listener.latest("cut", "health")["packets"]["missing"] == len(pause)
        for name in (*names, "F"):
            warnings = listener.latest(name, "health")["warnings"]
            assert 5 < float(re.search(r"itself was held up, for up to (\S+) s", warnings["held_up"])[1]) < 9
            assert warnings.keys().isdisjoint({"link", "delay", "bursts", "clock"})
        assert "held_up" in listener.latest("F", "status")["warnings"] and "held_up" in services[1].output()
        assert retained(mosquitto)["member"]["connected"]

        board = Board(BrokerAccess.parse(mosquitto.url), ["member", "mqtt"])
        for service in services:
            service.kill()
        wait_until(lambda: all(listener.latest(name, "health")["condition"] == "stopped" for name in ("mqtt", "F")))
        for name in ("mqtt", "F"):
            listener.await_state(name, "offline")
    asyncio.run(board.show(once=True))
    assert board.lines().splitlines()[1:] == ["member: service down", "mqtt: service down"]
    wait_until(lambda: time.sleep(0.2) or "member" not in retained(mosquitto), 10)
    left = {name: (record["condition"], record["connected"]) for name, record in retained(mosquitto).items()}
    assert left == dict.fromkeys(("mqtt", "cut", "tcp", "udp", "F"), ("stopped", False))


@pytest.mark.parametrize(
    ("link_loss", "gap_s", "lost", "late", "missing", "warned"),
    [(0, 5, 300, 0, 300, True), (12, 5, 240, 0, 240, True), (12, 0.3, 0, 0, 0, False), (0, 0.3, 0, 9, 0, True)],
)
def test_a_hold_up_is_blamed_only_for_what_it_cost(monkeypatch, link_loss, gap_s, lost, late, missing, warned):
    now, packets, account = 0.0, {"accepted": 0, "late": 0}, hold_ups.HoldUps([RATE])
    monkeypatch.setattr(hold_ups, "time", SimpleNamespace(monotonic=lambda: now))

    def review_after(seconds, beats=10):
        nonlocal now
        for _ in range(beats):
            now += seconds / beats
            account.beat()
        packets["accepted"] += round(seconds * (RATE - link_loss))
        health = Health(name="g", clock="wall", condition="tracking", packets=dict(packets), warnings={"link": ""})
        account.amend(0, Health(name="g", clock="wall"), health, now)
        return health.packets.get("missing", 0), list(health.warnings)

    assert [review_after(1) for _ in range(30)][-1] == (0, ["link"])
    packets.update(accepted=packets["accepted"] - lost - late, late=late)
    review_after(gap_s, beats=1)
    after = [review_after(1) for _ in range(20)]
    assert after[3] == (missing, ["held_up" if warned else "link"]) and after[-1] == (missing, ["link"])


@pytest.fixture
def check(cli, design, tmp_path, monkeypatch):
    monkeypatch.setattr("rotorwatch.design.file.load_design", lambda _: design)
    return lambda *site: cli("check", write_site(tmp_path / "site.toml", "g", *site), "--seconds", 0)


@pytest.mark.parametrize(
    ("folder", "cause"),
    [
        ("new/deeper", None),
        (".", None),
        ("site.toml", "Not a directory"),
        ("site.toml/below", "Not a directory"),
        ("unmounted/below", "No such file"),
        ("new/" + "x" * 300, "too long"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_check_tries_the_recording_folder_and_leaves_nothing(check, tmp_path, folder, cause):
    (tmp_path / "unmounted").symlink_to(tmp_path / "absent")
    status, _, err = check(f'record = "{folder}"')
    assert (status, "service.record" in err and cause in err) == ((1, True) if cause else (0, False))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["site.toml", "unmounted"]


def test_a_recording_folder_without_permission_is_refused(design):
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:  # pytest's own cannot be entered by another user
        Path(folder).chmod(0o555)
        site = Site.of_designs([design], ServiceSettings(record=f"{folder}/new"))
        os.seteuid(user or 65534)  # root may write anywhere
        try:
            with pytest.raises(RotorwatchError, match="Permission denied"):
                preflight.try_host(site)
        finally:
            os.seteuid(user)


def test_check_tries_the_ports_and_knows_a_running_service(check, monkeypatch):
    monkeypatch.setattr(preflight, "ANSWER_S", 0.5)
    port = free_port()
    ours, output = f'metrics = "{port}"', f'[[output]]\nformat = "c37118"\nurl = "tcp-listen://127.0.0.1:{port}"'
    assert check(ours)[0] == check("", output)[0] == 0
    assert "give each its own" in check(ours, output)[2]
    assert check('metrics = "nowhere"')[0] == 2
    with metrics.serve_metrics(str(port), list):
        for site in ((ours,), ("", output)):
            status, out, _ = check(*site)
            assert status == 0 and "is in use" in out
    with socket.create_server(("127.0.0.1", port)):
        status, _, err = check(ours)
    assert status == 1 and "does not answer as rotorwatch" in err
