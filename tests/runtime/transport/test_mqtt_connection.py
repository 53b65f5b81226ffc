import asyncio
import contextlib
import gc
import json
import logging
import signal
import socket
import threading
import time
from pathlib import Path

import pytest

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.transport import lasting_connection, mqtt_client
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.mqtt_connection import OFFLINE, MqttConnection
from tests.support.servers import Listener, Mosquitto, wait_until

STATUS = "rotorwatch/x/status"

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("nothing_left_behind")]


def open_sockets():
    return sum(path.is_socket() for path in list(Path("/dev/fd").iterdir()))


@pytest.fixture
def nothing_left_behind(caplog):
    gc.collect()
    before = open_sockets()
    yield
    gc.collect()  # a socket that only this closes warns, and so fails the test
    wait_until(lambda: open_sockets() <= before, 15)
    assert [record.getMessage() for record in caplog.get_records("call") if record.name != "rotorwatch"] == []


async def until(condition):
    await asyncio.to_thread(wait_until, condition, 30)


def drive(connection, scenario):
    """Run the scenario beside the session, stop it, and check that it leaves no task."""

    async def main():
        async with asyncio.timeout(60), asyncio.TaskGroup() as group:
            group.create_task(connection.run())
            await scenario()
            connection.stop()
        for _ in range(3):
            await asyncio.sleep(0)
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())


def test_subscriptions_and_retained_messages_outlive_the_broker(mosquitto, caplog):
    exact, wild = [], []
    connection = MqttConnection(
        BrokerAccess.parse(mosquitto.url), "x", STATUS, {"a/b": exact.append, "c/+/#": wild.append}
    )
    connection.retain(STATUS, b'{"state": "online", "note": 1}')

    async def scenario():
        for k in range(1, 4):
            connection.retain("rotorwatch/x/health", b"%d" % k)
            with Listener(mosquitto) as listener:
                await until(lambda: listener.latest("x", "status").get("note"))
                for topic in ("a/c", "c", "a/b", "c/d/e"):
                    listener.client.publish(topic, topic)
                await until(lambda k=k: len(wild) == listener.latest("x", "health") == k)
            mosquitto.kill()
            await until(lambda: not connection.online)
            mosquitto.start()

    drive(connection, scenario)
    assert (exact, wild) == ([b"a/b"] * 3, [b"c/d/e"] * 3)
    assert {record.unit for record in caplog.records} == {"x"}


def test_a_late_will_is_put_right(mosquitto):
    connection = MqttConnection(BrokerAccess.parse(mosquitto.url), "x", STATUS, {})

    def earlier_process(client):
        client.will_set(STATUS, OFFLINE, qos=1, retain=True)

    async def scenario():
        await until(lambda: listener.latest("x", "status"))
        earlier.client.socket().shutdown(socket.SHUT_RDWR)
        await until(lambda: len(listener.messages[STATUS]) >= 3)

    with Listener(mosquitto) as listener, Listener(mosquitto, earlier_process) as earlier:
        drive(connection, scenario)
        wait_until(lambda: len(listener.messages[STATUS]) >= 4)
    assert [status["state"] for status in listener.messages[STATUS]] == ["online", "offline", "online", "offline"]


def test_a_frozen_broker_is_noticed_and_its_thaw_ends_online(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(mqtt_client, "TIMEOUT_S", 0.5)
    connection = MqttConnection(BrokerAccess.parse(mosquitto.url), "x", STATUS, {})

    async def scenario():
        await until(lambda: connection.online)
        mosquitto.process.send_signal(signal.SIGSTOP)
        for _ in range(600):  # more than the sockets hold
            connection.send("filler", bytes(50_000))
        await until(lambda: not connection.online and "no answer" in caplog.text)
        mosquitto.process.send_signal(signal.SIGCONT)
        await until(lambda: connection.online)
        with Listener(mosquitto) as listener:
            await until(lambda: connection.send("rotorwatch/x/estimate", b"1") or listener.estimates("x"))
            await until(lambda: listener.latest("x", "status") == {"state": "online"})

    drive(connection, scenario)
    assert 0 < connection.unsent < 600


def test_stop_does_not_wait_for_a_frozen_broker(mosquitto, monkeypatch):
    monkeypatch.setattr(mqtt_client, "TIMEOUT_S", 1000)
    monkeypatch.setattr(lasting_connection, "GOODBYE_S", 0.1)
    connection = MqttConnection(BrokerAccess.parse(mosquitto.url), "x", STATUS, {})

    async def scenario():
        await until(lambda: listener.latest("x", "status"))
        mosquitto.process.send_signal(signal.SIGSTOP)

    with Listener(mosquitto) as listener:
        drive(connection, scenario)
        mosquitto.process.send_signal(signal.SIGCONT)
        listener.await_state("x", "offline")
    assert not connection.online


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
@pytest.mark.parametrize(("timeout", "attempts"), [(0.1, 3), (1000, 1)])
def test_a_peer_that_never_answers_is_retried_and_does_not_hold_up_a_stop(scheme, timeout, attempts, monkeypatch):
    monkeypatch.setattr(mqtt_client, "TIMEOUT_S", timeout)
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as accepted:
        server.settimeout(30)
        connection = MqttConnection(
            BrokerAccess.parse(f"{scheme}://127.0.0.1:{server.getsockname()[1]}"), "x", STATUS, {}
        )
        connection.send("a", b"")

        async def scenario():
            for _ in range(attempts):
                accepted.enter_context((await asyncio.to_thread(server.accept))[0])

        drive(connection, scenario)
    wait_until(lambda: not any("dial" in thread.name for thread in threading.enumerate()))
    assert (connection.online, connection.unsent) == (False, 1)


def test_a_refused_login_is_retried_once_the_session_has_been_online(mosquitto, caplog):
    connection = MqttConnection(BrokerAccess.parse(mosquitto.url), "x", STATUS, {})

    def restart(old, new):
        mosquitto.kill()
        mosquitto.config.write_text(mosquitto.config.read_text().replace(f"anonymous {old}", f"anonymous {new}"))
        mosquitto.start()

    async def scenario():
        await until(lambda: connection.online)
        restart("true", "false")
        await until(lambda: "login was refused" in caplog.text)
        restart("false", "true")
        await until(lambda: connection.online)

    drive(connection, scenario)
    assert [record.levelno for record in caplog.records if "login" in record.getMessage()] == [logging.ERROR]


def test_a_refused_subscription_is_named(tmp_path):
    # An ACL file grants every subscription and then delivers nothing; only the plugin refuses.
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    if not plugin:
        pytest.skip("mosquitto's dynamic security plugin is not installed")
    rules = tmp_path / "rules.json"
    rules.write_text(json.dumps({"defaultACLAccess": {"subscribe": False}}))
    broker = Mosquitto(tmp_path, f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {rules}")
    connection = MqttConnection(BrokerAccess.parse(broker.url), "x", STATUS, {"pmu/x": print})
    with broker, pytest.raises(RotorwatchError, match="subscription to pmu/x was refused"):
        asyncio.run(asyncio.wait_for(connection.run(), 30))


def test_a_hang_up_after_a_large_message_names_the_limit_to_check(tmp_path, caplog):
    broker = Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 70000")
    connection = MqttConnection(BrokerAccess.parse(broker.url), "x", STATUS, {})

    async def scenario():
        await until(lambda: connection.online)
        connection.send("table", bytes(80_000))
        await until(lambda: "was lost" in caplog.text and connection.online)
        assert "80000 bytes" in caplog.text and "max_packet_size" in caplog.text
        caplog.clear()
        connection.send("estimate", bytes(300))
        broker.kill()
        await until(lambda: "was lost" in caplog.text)
        assert "max_packet_size" not in caplog.text

    with broker:
        drive(connection, scenario)


def test_a_pause_of_our_own_is_not_held_against_the_broker(mosquitto, monkeypatch):
    monkeypatch.setattr(mqtt_client, "TIMEOUT_S", 0.5)

    async def scenario():
        async with BrokerAccess.parse(mosquitto.url).client() as client:
            asyncio.get_running_loop().call_soon(time.sleep, 0.7)
            await client.publish("a", b"", qos=1)
            assert not client.lost.done()

    asyncio.run(scenario())


def test_what_must_arrive_waits_for_the_broker(mosquitto):
    connection = MqttConnection(BrokerAccess.parse(mosquitto.url), "x", STATUS, {})
    for number in range(450):
        connection.send_surely("rotorwatch/x/event", b"%d" % number)
    with Listener(mosquitto) as listener:
        qualities = []
        listener.client.message_callback_add(
            "rotorwatch/x/event", lambda _, __, m: qualities.append((m.qos, m.payload))
        )
        listener.client.subscribe("rotorwatch/#", qos=1)

        async def scenario():
            await until(lambda: len(qualities) == 450)

        drive(connection, scenario)
    assert qualities == [(1, b"%d" % number) for number in range(450)]
