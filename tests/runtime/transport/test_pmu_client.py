import math
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace

import pytest
from pytest import approx

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Kind
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoders import make_decoder
from rotorwatch.errors import InputError
from rotorwatch.runtime.transport import pmu_client
from rotorwatch.runtime.transport.addresses import Address
from rotorwatch.runtime.transport.embedded_broker import free_port
from rotorwatch.runtime.transport.pmu_client import PmuClient
from rotorwatch.runtime.transport.udp_port import UdpPort
from tests.devices.wire.test_c37118 import PLAIN, STATION, VECTORS, T, data_frame
from tests.support.servers import wait_until
from tests.support.wire_tools import IDCODE, FakePmu, fragments, in_background, repaired

CONFIGURATION = c37118.encode_configuration(PLAIN)
both_transports = pytest.mark.parametrize("transport", ["tcp", "udp"])


def cfg3(angle, **changes):
    phasors = (STATION.phasors[0]._replace(angle=angle), STATION.phasors[1])
    station = STATION._replace(phasors=phasors, **changes)
    return c37118.encode_configuration(replace(PLAIN, stations=(station,)), Kind.CFG3)


TURNED = cfg3(0.1)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    times = {"REQUEST_INTERVAL_S": 0.1, "CFG3_WAIT_S": 0.2, "FIRST_RETRY_S": 0.01, "LAST_RETRY_S": 0.05}
    for name, seconds in times.items():
        monkeypatch.setattr(pmu_client, name, seconds)


@contextmanager
def running(url, **options):
    """A client in its own thread, with its `decoder`, `readings` and `drops` attached."""
    decoder, readings, drops = make_decoder("c37118", [Channels()]), [], Counter()
    decoder.can_ask = True
    client = PmuClient(
        url,
        IDCODE,
        lambda frame: readings.extend(decoder.decode(frame)),
        decoder.wants_configuration,
        "G",
        lambda reason, _, count: drops.update({reason: count}),
        **options,
    )
    client.decoder, client.readings, client.drops = decoder, readings, drops
    with in_background(client.run()):
        yield client
    assert not client.connected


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
        assert problems(client, 2) == [None, None] and client.readings[1].frame.v_mag_kv == approx(7.5)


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


def angles(client, count):
    """Of the voltage, in radians."""
    assert problems(client, count) == [None] * count
    return [round(math.radians(reading.frame.v_ang_deg), 4) for reading in client.readings]


@both_transports
@pytest.mark.parametrize("answer", [[TURNED], fragments(TURNED, 3)], ids=["whole", "fragments"])
def test_cfg3_is_had_before_data_is_turned_on_and_again_after_an_outage(transport, answer, monkeypatch):
    monkeypatch.setattr(pmu_client, "SILENCE_S", 0.5)
    with FakePmu(CONFIGURATION, transport, cfg3=answer) as pmu, running(pmu.url) as client:
        pmu.send(data_frame(), CONFIGURATION, data_frame())
        assert angles(client, 2) == [0.4, 0.4]
        assert pmu.commands[:3] == [Command.SEND_CFG2, Command.SEND_CFG3, Command.DATA_ON]
        pmu.cfg3 = [cfg3(0.3)]
        pmu.cut()
        pmu.send(data_frame())
        assert angles(client, 3)[2] == 0.2 and not client.decoder.warnings


def test_a_device_that_hangs_up_on_command_6_is_served_by_cfg2(caplog):
    with FakePmu(CONFIGURATION, hangs_up=[Command.SEND_CFG3]) as pmu, running(pmu.url) as client:
        pmu.send(data_frame(), data_frame(0x400))
        assert pmu.commands[:6] == [5, 6, 5, 6, 5, 2] and problems(client, 2) == [None, "no_configuration"]
        wait_until(lambda: not client.decoder.wants_configuration())
        pmu.send(data_frame(0x400))
        assert problems(client, 3)[2] is None and pmu.connections == 3
        assert not [record for record in caplog.records if record.levelname == "WARNING"]
        pmu.hangs_up, pmu.cfg3 = (), [TURNED]  # a new firmware
        pmu.cut()
        pmu.send(data_frame(0x400))
        assert problems(client, 4)[3] is None and client.readings[3].frame.v_ang_deg == approx(math.degrees(0.4))


def test_one_hang_up_does_not_cost_the_offsets(monkeypatch):
    monkeypatch.setattr(pmu_client, "CFG3_WAIT_S", 60)
    with FakePmu(CONFIGURATION) as pmu, running(pmu.url) as client:
        wait_until(lambda: Command.SEND_CFG3 in pmu.commands)
        pmu.cfg3 = [TURNED]
        pmu.cut()
        pmu.send(data_frame())
        assert angles(client, 1) == [0.4]


@pytest.mark.parametrize(("holds", "used", "dropped"), [(True, 4, 2), (False, 1, 5)])
def test_unasked_data_is_not_read_while_cfg3_is_awaited(monkeypatch, holds, used, dropped):
    monkeypatch.setattr(pmu_client, "CFG3_WAIT_S", 60)
    monkeypatch.setattr(pmu_client, "MAX_HELD_FRAMES", 3)
    with FakePmu(CONFIGURATION) as pmu, running(pmu.url, holds_data=holds) as client:
        wait_until(lambda: Command.SEND_CFG3 in pmu.commands)
        pmu.push(data_frame() * 5, TURNED, data_frame())
        assert angles(client, used) == [0.4] * used and client.drops == {"no_configuration": dropped}


def test_a_cfg3_that_comes_after_the_wait_is_applied_with_a_warning():
    with FakePmu(CONFIGURATION) as pmu, running(pmu.url) as client:
        pmu.send(data_frame(), TURNED, data_frame())
        assert angles(client, 2) == [0.5, 0.4] and list(client.decoder.warnings) == ["misread"]


def test_a_cfg3_that_cannot_be_read_leaves_cfg2_with_a_warning():
    with FakePmu(CONFIGURATION, cfg3=[repaired(TURNED[:-6])]) as pmu, running(pmu.url) as client:
        pmu.send(data_frame())
        assert problems(client, 2) == ["malformed", None] and list(client.decoder.warnings) == ["angle_offset"]


def test_a_changed_cfg2_is_followed_by_its_cfg3_before_any_data_is_read():
    with FakePmu(CONFIGURATION, cfg3=[TURNED]) as pmu, running(pmu.url, holds_data=True) as client:
        pmu.send(data_frame())
        pmu.cfg3 = [cfg3(0.3, change_count=1)]
        changed = replace(PLAIN, stations=(STATION._replace(change_count=1),))
        pmu.send(c37118.encode_configuration(changed) + data_frame())
        assert angles(client, 2) == [0.4, 0.2] and not client.decoder.warnings


@pytest.mark.parametrize("all_by_udp", [False, True], ids=["UDP_T", "UDP_U"])
@pytest.mark.parametrize("closes_after", [(), (2,), (2, 5, 6)], ids=["lasting", "until data", "one command"])
def test_a_relay_that_closes_its_tcp_side_is_no_outage(all_by_udp, closes_after, caplog):
    port = UdpPort(Address("udp-listen", "127.0.0.1", free_port()))
    relay = {"data_to": port.address[1:], "all_by_udp": all_by_udp, "closes_after": closes_after, "cfg3": [TURNED]}
    with FakePmu(CONFIGURATION, **relay) as pmu:
        with running(pmu.url, data_port=port, holds_data=True) as client:
            pmu.send(data_frame())
            assert angles(client, 1) == [0.4]
            pmu.cut()
            pmu.send(data_frame(), data_frame(configuration=replace(PLAIN, idcode=9)), b"\0\0 garbage")
            assert angles(client, 2) == [0.4, 0.4]
            pmu.cfg3 = [cfg3(0.3)]
            pmu.send(data_frame(0x400))
            wait_until(lambda: len(client.readings) == 3 and not client.decoder.wants_configuration())
            pmu.send(data_frame(0x400))
            assert problems(client, 4)[2:] == ["no_configuration", None]
            assert client.readings[3].frame.v_ang_deg == approx(math.degrees(0.2))
            assert client.drops == {"unknown_stream": 1, "malformed": 1} and not caplog.records
        wait_until(lambda: not pmu.streaming)


def test_silence_is_judged_by_the_streams_own_datagrams(monkeypatch, caplog):
    monkeypatch.setattr(pmu_client, "SILENCE_S", 0.4)
    port, stranger = UdpPort(Address("udp-listen", "127.0.0.1", free_port())), replace(PLAIN, idcode=9)
    with FakePmu(CONFIGURATION, data_to=port.address[1:]) as pmu, running(pmu.url, data_port=port) as client:
        pmu.send(data_frame())
        assert problems(client, 1) == [None]
        pmu.streaming = False  # as after a restart
        wait_until(lambda: pmu.push(data_frame(configuration=stranger)) or pmu.streaming)
        pmu.send(data_frame())
        assert problems(client, 2) == [None] * 2
        assert "no data" in caplog.text and f"UDP port {port.address.port}" in caplog.text


def test_a_pause_of_the_process_is_not_the_devices_silence(monkeypatch):
    monkeypatch.setattr(pmu_client, "SILENCE_S", 0.4)
    with FakePmu(CONFIGURATION) as pmu, running(pmu.url) as client:
        wait_until(lambda: client.connected)
        decode = client.decoder.decode
        monkeypatch.setattr(client.decoder, "decode", lambda frame: time.sleep(0.5) or decode(frame))
        pmu.send(data_frame())
        problems(client, 1)
        monkeypatch.setattr(client.decoder, "decode", decode)
        time.sleep(0.05)
        pmu.send(data_frame())
        assert problems(client, 2) == [None] * 2 and pmu.connections == 1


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
        PmuClient(url, 1, print, bool, "G", print)
