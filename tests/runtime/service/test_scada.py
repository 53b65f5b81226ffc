"""The Modbus output, read by a client that knows only the manual's register map."""

import asyncio
import json
import math
import re
import shutil
import socket
import struct
import subprocess
import threading
import time
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from typing import get_args

import dpkt
import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

from rotorwatch import InputError, load_unit
from rotorwatch.devices.frames import TIME
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.findings.health import Condition
from rotorwatch.runtime.service import latest, registers, supervisor
from rotorwatch.runtime.service.site import Worker, load_site
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.conftest import KUNDUR
from tests.support.fleet import fleet_messages
from tests.support.recordings import ROOT, replay
from tests.support.servers import Listener, listening, wait_until
from tests.support.steady_gain import uncertified
from tests.support.wire_tools import udp_sender

PAGE = (ROOT / "docs/reference/scada.md").read_text()
MAP = re.findall(r"^\| (\d+) \| (4\d{4}) \| (\w+) \| `(\w+)`", PAGE, re.MULTILINE)
SIZE = int(re.search(r"\| Read \| (\d+) registers", PAGE)[1])
FORMATS = {"uint16": ">H", "uint32": ">I", "float32": ">f", "text": "30s"}
FLOATS = [name for address, _, kind, name in MAP if kind == "float32" and 8 <= int(address) <= 31]


def read(client, identifier=1, start=0):
    data = struct.pack(f">{SIZE}H", *client.read_holding_registers(start, count=SIZE, device_id=identifier).registers)
    block = {name: struct.unpack_from(FORMATS[kind], data, 2 * int(address))[0] for address, _, kind, name in MAP}
    return block | {"name": block["name"].rstrip(b"\0").decode(), "time": block["time_s"] + block["time_ms"] / 1000}


def units(count):
    return "".join(f'[[unit]]\ndesign = "design.json"\nname = "g{index}"\n' for index in range(count))


def output(port):
    return f'[[output]]\nformat = "modbus"\nurl = "tcp-listen://:{port}"\n'


@pytest.fixture
def site(tmp_path):
    design = uncertified(load_unit(KUNDUR / "unit.toml"))

    def load(text, worker=None):
        (tmp_path / "site.toml").write_text(text)
        return load_site(tmp_path / "site.toml", lambda _: design, worker)[0]

    return load


@pytest.fixture
def serve(monkeypatch):
    """Runs a service in a thread, with five reviews in the time of one, and gives a client."""
    monkeypatch.setattr(supervisor, "BEATS_PER_S", 4)
    monkeypatch.setattr("rotorwatch.runtime.transport.modbus_server.TURNS_PER_S", 1000)

    @contextmanager
    def running(site, port, broker=None):
        service, loop = supervisor.Service(site, broker and BrokerAccess.parse(broker.url)), asyncio.new_event_loop()
        task = loop.create_task(service.run())
        thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
        thread.start()
        try:
            wait_until(lambda: task.done() or listening(port))
            with ModbusTcpClient("127.0.0.1", port=port, timeout=20) as client:
                yield client
        finally:
            loop.call_soon_threadsafe(service.stop)
            thread.join()
            loop.close()
            task.result()
        assert not listening(port)

    return running


def assert_same(block, estimate, point):
    expected = estimate | point
    assert [block[name] for name in FLOATS] == [np.float32(expected[name]) for name in FLOATS]
    assert block["time"] == pytest.approx(estimate["time"], abs=6e-4, rel=0)
    assert (block["status"], estimate["status"], block["in_region"]) == (0, "measured", estimate["in_region"])


def test_the_manual_has_the_whole_map():
    assert [(name, int(address), int(register)) for address, register, _, name in MAP] == [
        (name, offset // 2, 40001 + offset // 2) for name, (_, offset) in registers.BLOCK.fields.items()
    ]
    assert registers.BLOCK.itemsize == 2 * SIZE
    for names in (registers.EVENTS, registers.WARNINGS):
        assert ", ".join(f"{bit} `{name}`" for bit, name in enumerate(names)) in PAGE
    assert ", ".join(f"{code} {name.replace('_', ' ')}" for code, name in enumerate(registers.CONDITIONS)) in PAGE
    assert registers.EVENTS == latest.KINDS and {*registers.CONDITIONS, "stopped"} == set(get_args(Condition))


def test_a_client_reads_what_mqtt_carries_and_cannot_write(site, serve, mosquitto, frames, monkeypatch):
    monkeypatch.setattr(latest, "OLDEST_S", 60)
    monkeypatch.setattr("rotorwatch.runtime.findings.health_review.QUIET_REVIEWS", 300)
    port = free_port()
    text = 'service = {clock = "stream", wait = 0}\n' + units(2) + output(port)
    with Listener(mosquitto) as listener, serve(site(text), port, mosquitto) as client:
        listener.await_state("g1", "online")
        for part, events in ((frames[:120], 0), (frames[120:400], 0b10)):  # the second ends in the fault's swing
            for frame in part.tolist():
                listener.client.publish("pmu/g1", encode_frame(frame))
            stamp = pytest.approx(part[-1, TIME], abs=1e-3, rel=0)
            wait_until(lambda: (listener.latest("g1", "health").get("point") or {}).get("time") == stamp)  # noqa: B023
            wait_until(lambda: listener.latest("g1", "estimate").get("time") == stamp)  # noqa: B023
            block, health = read(client, 2), listener.latest("g1", "health")
            assert_same(block, listener.latest("g1", "estimate"), health["point"])
            assert (block["quality"], block["condition"], block["name"], block["number"]) == (2, 1, "g1", 2)
            assert (block["events"], block["disturbance_count"]) == (events, bool(events))
            assert [event["kind"] for event in health["events"]] == ["disturbance"] * bool(events)
        refusals = [
            client.write_register(14, 1, device_id=2),
            client.write_registers(14, [1, 2], device_id=2),
            client.write_coil(0, True, device_id=2),
            client.write_coils(0, [True], device_id=2),
            client.mask_write_register(address=14, and_mask=0, or_mask=1, device_id=2),
            client.readwrite_registers(read_address=14, read_count=1, write_address=14, values=[1], device_id=2),
        ]
        assert [response.exception_code for response in refusals] == [1] * 6
        assert read(client, 2) | {"age_s": 0, "heartbeat": 0} == block | {"age_s": 0, "heartbeat": 0}
        assert client.read_input_registers(42, count=2, device_id=2).registers == [0x449A, 0x522B]
        assert client.read_input_registers(8, count=24, device_id=1).registers == [0x7FC0, 0] * 12
        assert (read(client, 1)["quality"], read(client, 1)["condition"]) == (0, 0)


def test_unruly_clients_change_no_estimate(site, serve, mosquitto, frames):
    port, frames = free_port(), frames[250:400]
    served = site('service = {clock = "stream", wait = 0}\n' + units(1) + output(port))
    request = bytes.fromhex("0001 0000 0006 01 03 0000 003C")
    with Listener(mosquitto) as listener, serve(served, port, mosquitto) as client, ExitStack() as others:
        listener.await_state("g0", "online")
        read(client)
        for position, frame in enumerate(frames.tolist()):
            listener.client.publish("pmu/g0", encode_frame(frame))
            if position < 100:  # they never read, and send nothing, half a request, junk, or a flood
                other = others.enter_context(socket.create_connection(("127.0.0.1", port)))
                with suppress(ConnectionError):
                    other.send([b"", request[:7], bytes(range(256)), request * 1000][position % 4])
        wait_until(lambda: len(listener.estimates("g0")) == len(frames))
        assert read(client)["delta_deg"] == np.float32(listener.estimates("g0")[-1]["delta_deg"])
    expected = replay(served.designs[0], frames, wait=0)["delta_deg"].tolist()
    assert [estimate["delta_deg"] for estimate in listener.estimates("g0")] == expected


@pytest.mark.parametrize("clock", ["wall", "stream"])
def test_without_a_broker_a_stream_that_stops_turns_bad(site, serve, frames, clock, monkeypatch):
    monkeypatch.setattr(latest, "OLDEST_S", 0.6)
    port, inlet = free_port(), free_port()
    text = f'service = {{clock = "{clock}"}}\n{units(1)}connection = "in"\n{output(port)}'
    text += f'[[connection]]\nname = "in"\nformat = "json"\nurl = "udp-listen://:{inlet}"'
    with serve(site(text), port) as client, udp_sender() as pmu:

        def is_live():
            frames[0, TIME] = math.floor(time.time() * 60) / 60
            pmu.sendto(encode_frame(frames[0].tolist()), ("127.0.0.1", inlet))
            return (block := read(client))["quality"] and block["condition"] == 1 and block

        live = wait_until(is_live)
        dead = wait_until(lambda: (block := read(client))["quality"] == 0 and block)
        later = wait_until(lambda: (block := read(client))["heartbeat"] > dead["heartbeat"] and block)
        assert live["age_s"] < dead["age_s"] < later["age_s"] and live["p_mw"] > 100
        assert np.isnan([later[name] for name in FLOATS]).all()
        assert (later["quality"], later["status"], later["time_s"], later["in_region"]) == (0, 3, 2**32 - 1, 0)
        wait_until(is_live)


def test_workers_serve_a_large_fleet_under_the_sites_numbers(site, serve, mosquitto, frames, monkeypatch):
    monkeypatch.setattr(latest, "OLDEST_S", 60)
    count, found, port = 260, {}, free_port()
    for worker in (Worker(1, 2), Worker(2, 2)):
        text = 'service = {clock = "stream", fleet = "f", wait = 0}\n' + units(count) + output(port - worker.number + 1)
        with Listener(mosquitto) as listener, serve(site(text, worker), port, mosquitto) as client:
            listener.await_state(f"f.{worker.number}", "online")
            for _, payload in fleet_messages(frames[:10], count, 0.0, 0.0)[0]:
                listener.client.publish("pmu/f", payload)
            listener.client.publish("pmu/f", b"the end")
            wait_until(lambda: listener.latest(f"f.{worker.number}", "health").get("packets"))  # noqa: B023
            blocks = {}
            for index in range(count):
                identifier, start = index % 247 + 1, index // 247 * 100
                if worker.owns(f"g{index}"):
                    blocks[f"g{index}"] = read(client, identifier, start)
                elif index % 10 == 0:
                    assert client.read_holding_registers(start, device_id=identifier).exception_code in (2, 11)
            tables = listener.messages["rotorwatch/f/estimates"]
        sent = [row for table in tables for row in zip(table["unit"], table["time"], table["delta_deg"], strict=True)]
        angles = {(name, round(stamp, 3)): angle for name, stamp, angle in sent}
        for name, block in blocks.items():
            assert block["name"] == name and block["delta_deg"] == np.float32(angles[name, block["time"]])
            found[name] = block["number"]
    assert found == {f"g{index}": index + 1 for index in range(count)}


def test_numbers_can_be_fixed_and_nothing_is_read_beside_them(site, serve, mosquitto):
    port, name = free_port(), "x" + "é" * 40
    text = units(1) + f'modbus_number = 65535\n[[unit]]\ndesign = "d"\nname = "{name}"\n' + output(port)
    with serve(site(text), port, mosquitto) as client:
        assert (read(client, 80, 26500)["name"], read(client, 2)["name"]) == ("g0", name[:15])
        asked = [(1, 0, 1), (0, 0, 1), (255, 0, 1), (80, 0, 1), (2, 0, SIZE + 1), (2, SIZE, 1), (2, 99, 2), (2, 100, 1)]
        answers = [client.read_holding_registers(start, count=count, device_id=unit) for unit, start, count in asked]
        assert [answer.exception_code for answer in answers] == [11, 11, 11, 2, 2, 2, 2, 2]


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_reads_the_same_registers(site, serve, mosquitto, tmp_path):
    port, packets, sent = free_port(), [], [0, 0]
    with serve(site(units(1) + output(port)), port, mosquitto), socket.create_connection(("127.0.0.1", port)) as raw:
        for request in map(bytes.fromhex, ("0001 0000 0006 01 04 002A 0004", "0002 0000 0006 01 06 0000 0002")):
            raw.sendall(request)
            packets += [request, raw.recv(300)]
    with (tmp_path / "modbus.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        for number, data in enumerate(packets):
            way, ports = number % 2, (40000, 502)
            tcp = dpkt.tcp.TCP(sport=ports[way], dport=ports[1 - way], seq=sent[way], ack=sent[1 - way], data=data)
            tcp.flags, sent[way] = dpkt.tcp.TH_ACK, sent[way] + len(data)
            ip = dpkt.ip.IP(src=b"\x7f\0\0\1", dst=b"\x7f\0\0\1", p=6, data=tcp)
            writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=ip)), 0)
    command = ["tshark", "-n", "-r", tmp_path / "modbus.pcap", "-V", "-O", "modbus"]
    text = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    expected = {42: 0x449A, 43: 0x522B, 44: 1, 45: int.from_bytes(b"g0")}
    assert {int(a): int(v) for a, v in re.findall(r"Register (\d+) \(UINT16\): (\d+)", text)} == expected
    assert "Illegal function" in text and "Malformed" not in text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (units(2) + "modbus_number = 1\n" + output(5020), "2 units have the Modbus number 1"),
        (units(1) + "modbus_number = 0\n" + output(5020), "modbus_number"),
        (units(1) + output(5020).replace("tcp-listen", "tcp"), "tcp-listen://HOST:PORT"),
        (units(1) + '[[output]]\nformat = "modbus"\ntopic = "a"', "tcp-listen://HOST:PORT"),
        (units(1) + output(5020) + "idcode = 5", "modbus_number"),
        (units(1) + output(5020) + 'unit = "nobody"', "name one of the units"),
        (units(20) + output(65535), "choose a lower one"),
    ],
    ids=range(7),
)
def test_a_mistake_in_the_site_file_is_named(site, text, words):
    with pytest.raises(InputError, match=words):
        site(text, Worker(1, 2))


@pytest.fixture
def check(cli, tmp_path):
    shutil.copy(ROOT / "tests/data/format-2/aligned.json", tmp_path / "design.json")

    def run(outputs, *options):
        (tmp_path / "site.toml").write_text('broker = {url = "mqtt://127.0.0.1"}\n' + units(12) + outputs)
        return cli("check", tmp_path / "site.toml", "--seconds", 0, *options)

    return run


def test_check_tries_the_port_and_lists_the_units(check):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} of 127.0.0.1 is in use" in check(output(port))[1]
        assert f"port {port} of 127.0.0.1 is in use" in check(output(port - 1), "--worker", "2/2")[1]
    status, printed, _ = check(output(port) + 'unit = "g2"')
    assert status == 0 and printed.endswith(f"{port} of 127.0.0.1\n  g2: unit identifier 3, from address 0\n")
    assert "in use" not in printed and "give each its own" in check(output(port) * 2)[2]


@pytest.mark.parametrize("version", [None, "3.6.9"])
def test_a_missing_or_untested_pymodbus_is_named(check, site, mosquitto, monkeypatch, version):
    real = metadata.version
    monkeypatch.setattr(metadata, "version", lambda _: version or real("a-package-that-is-absent"))
    status, _, errors = check(output(free_port()))
    assert status == 2 and (version or "not installed") in errors and "[modbus]" in errors
    with pytest.raises(InputError, match="needs pymodbus"):
        supervisor.Service(site(units(1) + output(5020)), BrokerAccess.parse(mosquitto.url))


def test_the_extra_installs_the_series_that_is_asked_for():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert extras["modbus"][0] in extras["dev"] and f">={registers.PYMODBUS_SERIES}." in json.dumps(extras["modbus"])
