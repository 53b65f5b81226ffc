import json
import re
import shutil
import socket
import subprocess

import dpkt
import numpy as np
import pytest
from pytest import approx

from rotorwatch.devices.machines.bench import load_bench
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Kind
from rotorwatch.devices.wire.c37118_stream import Splitter
from tests.conftest import UNITS
from tests.support.servers import Listener, wait_until

KUNDUR = UNITS["kundur-g3"]


@pytest.fixture
def scenario(tmp_path):
    shutil.copy(KUNDUR, tmp_path / "unit.toml")
    path = tmp_path / "scenario.toml"
    path.write_text('unit = "unit.toml"\n[limits]\nother = 1\n[simulation]\nduration = 0.5\ngovernor.enabled = false\n')
    return path


def port_of(process, words):
    return int(wait_until(lambda: re.search(rf"{words} port (\d+)", process.output()))[1])


def converse(transport, port):
    """Gives the traffic as (from the device, bytes), and the device's frames."""
    traffic, frames, splitter = [], [], Splitter()
    with socket.socket(type=socket.SOCK_STREAM if transport == "tcp" else socket.SOCK_DGRAM) as client:
        client.settimeout(30)
        client.connect(("127.0.0.1", port))
        asked = (Command.SEND_HEADER, Command.SEND_CFG1, Command.SEND_CFG3, Command.SEND_CFG2, Command.DATA_ON)
        for command, total in zip(asked, (1, 2, 3, 4, 34), strict=True):
            traffic.append((False, c37118.encode_command(7, command)))
            client.send(traffic[-1][1])
            while len(frames) < total:
                traffic.append((True, client.recv(4096)))
                assert traffic[-1][1]
                frames += splitter.feed(traffic[-1][1])
    return traffic, [c37118.decode_envelope(frame) for frame in frames]


def write_pcap(writer, transport, traffic):
    sent = {False: 1, True: 1}
    for from_device, data in traffic:
        ends = [(b"\x7f\0\0\1", 4712 if transport == "tcp" else 4713), (b"\x7f\0\0\2", 50000)]
        (source, sport), (target, dport) = ends if from_device else ends[::-1]
        segment = dpkt.udp.UDP(sport=sport, dport=dport, ulen=8 + len(data), data=data)
        if transport == "tcp":
            numbers = {"seq": sent[from_device], "ack": sent[not from_device], "flags": dpkt.tcp.TH_ACK}
            segment = dpkt.tcp.TCP(sport=sport, dport=dport, data=data, **numbers)
        sent[from_device] += len(data)
        packet = dpkt.ip.IP(src=source, dst=target, p=6 if transport == "tcp" else 17, data=segment)
        writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=packet)), 0)


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_the_device_sends_the_plant_and_tshark_has_no_complaint(scenario, processes, tmp_path):
    options = ("--tcp", 0, "--udp", "127.0.0.1:0", "--set-points", 0, "--idcode", 7, "--truth", tmp_path / "truth.csv")
    process = processes.start("simulate", scenario, "--forever", *options)
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        for payload in (b"\xff", b"[1]", b'{"power_pu": 0.1, "volts": 1}', b'{"power_pu": 0.8}'):
            client.sendto(payload, ("127.0.0.1", port_of(process, "set-points on")))
    heard = {transport: converse(transport, port_of(process, transport)) for transport in ("tcp", "udp")}
    process.terminate()
    assert process.wait(30) == 0 and "3 set-points refused, 1 set-points taken" in process.output()

    truth = np.genfromtxt(tmp_path / "truth.csv", delimiter=",", names=True)
    assert truth["time"][0] % 1 == 0 and np.diff(truth["time"]) == approx(1 / 60, abs=1e-6)
    plant = Plant(*load_bench(scenario))
    expected = [plant.step()[0] for _ in truth]
    with (tmp_path / "pmu.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        for transport, (traffic, frames) in heard.items():
            write_pcap(writer, transport, traffic)
            assert [frame.kind for frame in frames[:4]] == [Kind.HEADER, Kind.CFG1, Kind.CFG3, Kind.CFG2]
            for envelope in frames[4:]:
                data = c37118.decode_data(envelope, c37118.decode_configuration(frames[3]))
                frame, block = expected[round((data.time - truth["time"][0]) * 60)], data.blocks[0]
                assert np.abs(block.phasors) == approx([frame.v_mag_kv * 1e3, frame.i_mag_a])
                assert np.angle(block.phasors, True) == approx([frame.v_ang_deg, frame.i_ang_deg], abs=1e-5)
                assert block.frequency == approx(frame.freq_hz)
    command = ["tshark", "-n", "-r", tmp_path / "pmu.pcap", "-V"]
    text = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
    assert "Expert Info" not in text and "Malformed" not in text
    assert text.count("Checksum Status: Good") == sum(len(frames) + 5 for _, frames in heard.values())
    assert text.count("Actual frequency value") == sum(len(frames) - 4 for _, frames in heard.values())


def test_mqtt_carries_frames_and_truth_out_and_set_points_back(scenario, mosquitto, cli):
    with Listener(mosquitto) as listener:
        listener.client.subscribe("pmu/#")
        listener.client.publish("rotorwatch/kundur-g3/set-points", json.dumps({"power_pu": 0.6}), 1, retain=True)
        wait_until(lambda: listener.latest("kundur-g3", "set-points"))
        status, out, _ = cli("simulate", scenario, "--broker", mosquitto.url)
        wait_until(lambda: listener.latest("kundur-g3", "simulator") == {"state": "offline"})
    frames, truths = listener.messages["pmu/kundur-g3"], listener.messages["rotorwatch/kundur-g3/truth"]
    assert status == 0 and out.startswith("31 frames") and "1 set-points taken" in out
    assert [frame["time"] for frame in frames] == [truth["time"] for truth in truths] and len(frames) == 31
    assert truths[-1]["tm_pu"] == approx(0.6) and frames[-1]["i_mag_a"] < 0.9 * frames[0]["i_mag_a"]


def test_bad_requests_are_refused(scenario, cli):
    def refusal(*arguments):
        status, _, error = cli("simulate", *arguments)
        assert status == 2
        return error

    assert "give --tcp, --udp or --broker" in refusal(KUNDUR)
    assert "--udp is 'x'" in refusal(KUNDUR, "--udp", "x")
    assert "no phasors" in refusal(UNITS["thesis-generator"], "--tcp", 0)
    assert "would be overwritten" in refusal(scenario, "--tcp", 0, "--truth", scenario.parent / "unit.toml")
    scenario.write_text(scenario.read_text() + "exciter.EMAX = 1\n")
    assert f"{scenario}: simulation.exciter" in refusal(scenario, "--tcp", 0)
