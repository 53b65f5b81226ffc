import ast
import asyncio
import contextlib
import json
import os
import re
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import msgspec
import paho.mqtt.client as paho
import pytest

from rotorwatch import Frame
from rotorwatch.cli.broker_options import Login
from rotorwatch.devices.wire.json_tables import MAX_TABLE_BYTES
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.replay.publisher import publish
from rotorwatch.runtime.service.site import load_site
from rotorwatch.runtime.service.supervisor import Service
from rotorwatch.runtime.transport.broker import BrokerAccess, BrokerSettings
from rotorwatch.runtime.transport.mqtt_connection import OFFLINE, ONLINE, MqttConnection
from tests.runtime.transport.test_mqtt_connection import STATUS, drive, until
from tests.support.deployed import SECRET
from tests.support.fleet import write_site
from tests.support.recordings import ROOT

GOOD = {"username": "rotorwatch", "password_file": "password", "ca_file": "ca.pem"}
GOOD |= {"cert_file": "client.pem", "key_file": "client.key"}


@pytest.fixture(autouse=True)
def no_login_in_the_environment(monkeypatch):
    for name in ("ROTORWATCH_USERNAME", "ROTORWATCH_PASSWORD"):
        monkeypatch.delenv(name, raising=False)


def login(keys, port, host="127.0.0.1", **changes):
    return BrokerAccess.from_settings(BrokerSettings(url=f"mqtts://{host}:{port}", **GOOD | changes), keys)


@pytest.mark.parametrize("deployed", [True, False], indirect=True)
def test_the_shipped_configuration_gives_each_user_its_part_and_no_more(keys, deployed):
    frames, seen = [], []
    service = MqttConnection(login(keys, deployed.port), "x", STATUS, {"pmu/x": frames.append})

    async def scenario():
        await until(lambda: service.online)
        gateway, viewer = (login(keys, deployed.port, username=user).client() for user in ("gateway", "viewer"))
        async with gateway, viewer:
            await viewer.subscribe("#")
            seen.append((await anext(viewer.messages)).payload)
            await viewer.publish("pmu/x", b"forged", qos=1)
            await gateway.publish("rotorwatch/x/estimate", b"forged", qos=1)
            await gateway.publish("pmu/x", bytes(65535), qos=1)
            await until(lambda: frames)
            service.stop()
            seen.append((await anext(viewer.messages)).payload)

    drive(service, scenario)
    assert (frames, seen) == ([bytes(65535)], [ONLINE, OFFLINE])


@pytest.mark.parametrize("deployed", [False], indirect=True)
def test_the_shipped_configuration_serves_400_units(keys, deployed, design, frames, tmp_path, caplog):
    units, instants = 400, 20
    site = load_site(write_site(tmp_path, deployed, units, 'fleet = "f", clock = "stream"'), lambda _: design)[0]
    names = [f"g{index}" for index in range(units)]
    # One table of all the instants, so that the answers are as large as they get.
    columns = dict(zip(Frame._fields, frames[:instants].repeat(units, axis=0).T.tolist(), strict=True))
    table, measured, reported = msgspec.json.encode({"unit": names * instants, **columns}), Counter(), set()

    def hear(topic, payload, _):
        if topic == "rotorwatch/f/estimates":
            rows = json.loads(payload)
            measured.update(unit for unit, of in zip(rows["unit"], rows["status"], strict=True) if of == "measured")
        elif topic.endswith("/health"):
            reported.add(topic.split("/")[1])

    async def scenario():
        service = Service(site, login(keys, deployed.port))
        gateway = login(keys, deployed.port, username="gateway").client()
        async with gateway, login(keys, deployed.port, username="viewer").client(receive=hear) as viewer:
            await viewer.require_subscription("rotorwatch/#")
            running = asyncio.create_task(service.run())
            await until(lambda: service.health[-1].connected)
            await gateway.publish("pmu/f", table, qos=1)
            await until(lambda: len(measured) == units)
            service.stop()
            await running
            await until(lambda: measured == dict.fromkeys(names, instants) and reported == {"f", *names})

    asyncio.run(scenario())
    assert "retrying" not in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"password_file": "wrong"}, "login was refused; check the user name and password"),
        ({"username": None, "password_file": None}, "login was refused"),
        ({"ca_file": "stranger.pem"}, "not trusted .* ca_file"),
        ({"ca_file": None}, "not trusted .* ca_file"),
        ({"host": "localhost"}, "for another host .*localhost"),
        ({"cert_file": None, "key_file": None}, "client certificate"),
        ({"cert_file": "stranger.pem", "key_file": "stranger.key"}, "client certificate"),
    ],
)
def test_a_refusal_is_fatal_and_gives_its_cause(keys, deployed, changes, message, caplog):
    broker = login(keys, deployed.port, **changes)
    for job in (MqttConnection(broker, "x", STATUS, {}).run, lambda: publish([], "x", broker, 1, "log", print)):
        with pytest.raises(RotorwatchError, match=message) as caught:
            asyncio.run(asyncio.wait_for(job(), 30))
        assert caught.value.exit_status == 1
        assert SECRET not in f"{caught.value} {broker!r} {broker} {caplog.text}"


def test_the_wrong_scheme_is_pointed_out(deployed, mosquitto):
    for url in (deployed.url, mosquitto.url.replace("mqtt", "mqtts")):
        with pytest.raises(RotorwatchError, match="mqtt://"):
            asyncio.run(publish([], "x", BrokerAccess.parse(url), 1, "log", print))


@pytest.mark.parametrize("tls_is_set_up", [True, False])
def test_a_plain_listener_named_as_mqtts_never_receives_the_password(keys, monkeypatch, tls_is_set_up):
    if not tls_is_set_up:
        monkeypatch.setattr(paho.Client, "tls_set_context", lambda *_: None)

    def overhear():
        with server.accept()[0] as connection:
            heard = connection.recv(65536)
            connection.sendall(b"\x20\x02\x00\x00" * 2)  # a plain broker's welcome
            with contextlib.suppress(ConnectionError):
                while more := connection.recv(65536):
                    heard += more
        return heard

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as thread:
        server.settimeout(30)
        hearing = thread.submit(overhear)
        with pytest.raises(RotorwatchError, match="TLS"):
            asyncio.run(publish([], "x", login(keys, server.getsockname()[1]), 1, "log", print))
        heard = hearing.result()
    assert heard[:1] == (b"\x16" if tls_is_set_up else b"")  # the start of a handshake, or nothing
    assert SECRET.encode() not in heard and b"rotorwatch" not in heard


def test_no_private_name_of_paho_or_aiomqtt_is_used():
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    found, checked = [], 0
    for path in (ROOT / "rotorwatch").rglob("*.py"):
        if not re.search("paho|aiomqtt|mqtt_client", text := path.read_text()):
            continue
        checked += 1
        for node in ast.walk(ast.parse(text)):
            match node:
                case ast.Attribute(value=owner, attr=name) if private(name):
                    wrong = ast.unparse(owner) not in ("self", "super()") and name not in ("_replace", "_fields")
                case ast.ClassDef(bases=bases):  # a subclass could override one, or read it through `self`
                    wrong = any(re.search("paho|mqtt.Client", ast.unparse(base)) for base in bases)
                case ast.Import() | ast.ImportFrom():
                    wrong = re.search(r"(paho|aiomqtt).*[. ]_", ast.unparse(node))
                case ast.Call(func=ast.Name(id="getattr" | "setattr"), args=[_, ast.Constant(value=name), *_]):
                    wrong = private(name)
                case _:
                    wrong = False
            if wrong:
                found.append(f"{path.name}:{node.lineno}")
    assert checked > 3 and found == []


@pytest.mark.parametrize("deployed", [False], indirect=True)
def test_the_shipped_configuration_carries_the_largest_tables_both_ways(keys, deployed):
    table = os.urandom(MAX_TABLE_BYTES)

    async def scenario():
        gateway, service, viewer = (
            login(keys, deployed.port, username=user).client() for user in ("gateway", "rotorwatch", "viewer")
        )
        async with asyncio.timeout(30), gateway, service, viewer:
            for sender, topic, reader in ((gateway, "pmu/f", service), (service, "rotorwatch/f/estimates", viewer)):
                await reader.require_subscription(topic)
                for _ in range(3):  # more than the sockets hold
                    sender.publish_nowait(topic, table)
                for _ in range(3):
                    assert (await anext(reader.messages)).payload == table

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"password_file": SECRET}, "password_file .* No such file"),
        ({"password_file": "empty"}, "holds no password"),
        ({"password_file": "client.key"}, "one line"),
        ({"password_file": None, "password_env": SECRET}, "password_env"),
        ({"username": None}, "without a user"),
        ({"ca_file": "absent"}, "absent: cannot be read"),
        ({"ca_file": "password"}, "holds no certificate"),
        ({"cert_file": None}, "without its certificate"),
        ({"key_file": "broker.key"}, "whose key is in"),
        ({"key_file": "locked.key"}, "has a passphrase"),
    ],
)
def test_bad_settings_are_named(keys, changes, message):
    with pytest.raises(InputError, match=message) as caught:
        login(keys, 8883, **changes)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["mqtt://u:hush@h", "mqtts://u:hush/#?@h", "u:hush@h", "mqtt://h?p=hush", "mqtt://h:hush"]
)
def test_a_password_in_the_url_is_refused_and_not_repeated(url):
    with pytest.raises(msgspec.ValidationError, match="broker") as caught:
        msgspec.convert({"url": url}, BrokerSettings)
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["", "h:1883", "http://h", "mqtt://", "mqtt://h:0", "mqtt://h/a", "mqtt://a..b", "mqtt://["]
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(InputError, match="mqtts://HOST:PORT"):
        BrokerAccess.parse(url)


def test_tls_files_need_mqtts(keys):
    with pytest.raises(InputError, match="not encrypted"):
        Login(ca_file=keys / "ca.pem").at("mqtt://h")


def test_the_sources_of_a_login_in_order(keys, monkeypatch):
    assert BrokerAccess.parse("mqtt://h") == BrokerAccess("h", 1883)
    assert str(BrokerAccess.parse("mqtts://[::1]")) == "[::1]:8883"
    for name, value in {"ROTORWATCH_USERNAME": "env", "ROTORWATCH_PASSWORD": "default", "OTHER": "named"}.items():
        monkeypatch.setenv(name, value)
    assert BrokerAccess.parse("mqtt://h") == BrokerAccess("h", 1883, "env", "default")
    settings = BrokerSettings(url="mqtt://a%40b@h", password_env="OTHER")
    assert BrokerAccess.from_settings(settings) == BrokerAccess("h", 1883, "a@b", "named")
    assert Login("given", keys / "password").at("mqtt://a@h") == BrokerAccess("h", 1883, "given", SECRET)
