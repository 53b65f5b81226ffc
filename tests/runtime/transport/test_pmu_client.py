import asyncio
import socket
from contextlib import contextmanager, suppress
from dataclasses import replace
from threading import Thread

import pytest

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Kind
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoders import make_decoder
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.runtime.transport import pmu_client
from rotorwatch.runtime.transport.pmu_client import PmuClient
from tests.devices.wire.test_c37118 import PLAIN, VECTORS, T, data_frame
from tests.support.servers import wait_until
from tests.support.wire_tools import IDCODE, FakePmu

CONFIGURATION = c37118.encode_configuration(PLAIN)
both_transports = pytest.mark.parametrize("transport", ["tcp", "udp"])


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for name, seconds in (("REQUEST_INTERVAL_S", 0.1), ("FIRST_RETRY_S", 0.01), ("LAST_RETRY_S", 0.05)):
        monkeypatch.setattr(pmu_client, name, seconds)


@contextmanager
def running(url, idcode=IDCODE):
    """A client in its own thread, with its `decoder` and `readings` attached."""
    decoder, readings = make_decoder("c37118", [Channels()]), []
    client = PmuClient(
        url, idcode, lambda frame: readings.extend(decoder.decode(frame)), decoder.wants_configuration, "G"
    )
    client.decoder, client.readings = decoder, readings
    loop = asyncio.new_event_loop()
    task = loop.create_task(client.run())

    def work():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)

    thread = Thread(target=work)
    thread.start()
    try:
        yield client
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()
    assert task.cancelled() and not client.connected


def problems(client, count):
    wait_until(lambda: len(client.readings) >= count)
    return [reading.problem for reading in client.readings]


@both_transports
@pytest.mark.parametrize("kind", [Kind.CFG2, Kind.CFG3])
def test_a_whole_conversation(transport, kind):
    with FakePmu(c37118.encode_configuration(PLAIN, kind), transport) as pmu:
        with running(pmu.url) as client:
            pmu.send(data_frame() + data_frame(time=T + 1), b"garbage", data_frame(time=T + 2))
            assert problems(client, 4) == [None, None, "malformed", None] and client.connected
            assert client.readings[-1].frame.time == T + 2
        wait_until(lambda: pmu.commands[-1] == Command.DATA_OFF)
        assert pmu.commands[0] == Command.SEND_CFG2 and pmu.commands.count(Command.DATA_ON) == 1


@both_transports
def test_recovery_with_a_new_configuration(transport, monkeypatch):
    monkeypatch.setattr(pmu_client, "SILENCE_S", 1.0)
    with FakePmu(CONFIGURATION, transport) as pmu, running(pmu.url) as client:
        pmu.send(data_frame())
        assert problems(client, 1) == [None]
        pmu.configuration = VECTORS["R-cfg"]
        pmu.cut()
        pmu.send(VECTORS["R-data"])
        assert problems(client, 2) == [None, None] and client.readings[1].frame.v_mag_kv == pytest.approx(7.5)


def test_data_is_not_the_reply_to_a_request():
    with FakePmu(None) as pmu, running(pmu.url) as client:
        wait_until(lambda: pmu.commands)
        pmu.push(data_frame(), b"garbage")
        assert problems(client, 1) == ["malformed"]
        assert not client.connected and Command.DATA_ON not in pmu.commands
        pmu.configuration = CONFIGURATION
        pmu.send(data_frame())
        assert problems(client, 2) == ["malformed", None]


def test_a_change_is_followed_without_a_request_for_every_frame():
    with FakePmu(CONFIGURATION) as pmu, running(pmu.url) as client:
        pmu.send(data_frame())
        pmu.configuration = None
        pmu.send(data_frame(0x400) * 500)
        assert problems(client, 501) == [None] + ["no_configuration"] * 500
        pmu.configuration = c37118.encode_configuration(replace(PLAIN, rate=25))
        wait_until(lambda: client.decoder.rate == 25)
        pmu.send(data_frame(0x400))
        assert problems(client, 502)[-1] is None and len(pmu.commands) < 250


def test_an_outage_is_logged_once(caplog):
    with FakePmu(CONFIGURATION, idcode=8) as pmu, running(pmu.url) as client:
        wait_until(lambda: pmu.connections >= 4)
        assert len(caplog.records) == 1 and "idcode" in caplog.text
        pmu.idcode = IDCODE
        pmu.send(data_frame())
        assert problems(client, 1) == [None]
        pmu.cut()
        wait_until(lambda: len(caplog.records) == 2)


def test_listening():
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        address = holder.getsockname()
        url = f"udp-listen://:{address[1]}"
        with pytest.raises(RotorwatchError, match="cannot listen"):
            asyncio.run(PmuClient(url, 0, print, bool, "G").run())
    with running(url) as client, socket.socket(type=socket.SOCK_DGRAM) as sender:
        wait_until(lambda: client.connected)
        for datagram in (data_frame(), CONFIGURATION, data_frame()):
            sender.sendto(datagram, address)
        assert problems(client, 2) == ["no_configuration", None]


@pytest.mark.parametrize(
    "url",
    [
        "",
        "pmu:4712",
        "mqtt://pmu",
        "tcp://",
        "tcp://pmu:0",
        "tcp://pmu:x",
        "udp://a..b",
        "udp-listen://",
        "tcp://u:p@h",
    ],
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        PmuClient(url, 1, print, bool, "G")
