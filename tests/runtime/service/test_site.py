"""Sites on real servers."""

import json
import signal
import socket
import time
import urllib.request
from contextlib import ExitStack

import numpy as np
import pyarrow.csv
import pytest

from rotorwatch.devices.frames import TIME
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.runtime.service.test_live import renamed
from tests.support.recordings import ROOT
from tests.support.servers import Listener, wait_until
from tests.support.wire_tools import IDCODE, FakePmu, encode_recording


def inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


@pytest.fixture
def write_site(design_file, mosquitto, tmp_path):
    def write(units, **service):
        """units: name -> (its connection's keys, its channels), or None for the default topic."""
        lines = [f"broker = {inline({'url': mosquitto.url})}", f"service = {inline(service)}"]
        for name, source in units.items():
            renamed(design_file("kundur-g3"), name, tmp_path / f"{name}.json")
            lines.append(f'[[unit]]\ndesign = "{name}.json"')
            if source:
                lines.append(f'connection = "{name}"\nchannels = {inline(source[1])}\n[[connection]]\nname = "{name}"')
                lines += [f"{key} = {inline(value)}" for key, value in source[0].items()]
        (tmp_path / "site.toml").write_text("\n".join(lines))
        return tmp_path / "site.toml"

    return write


def test_every_format_and_transport_gives_the_same_estimates(design, frames, mosquitto, processes, write_site):
    frames = frames[200:500]  # through the fault
    encoded = {
        name: encode_recording(name, frames) for name in ("json", "villas-json", "villas-binary", "sogno", "c37118")
    }
    configuration, *data = encoded["c37118"][1]
    with FakePmu(configuration) as tcp, FakePmu(configuration, "udp") as udp, Listener(mosquitto) as listener:
        units = {name: ({"format": name, "topic": f"in/{name}"}, channels) for name, (channels, _) in encoded.items()}
        for name, pmu in (("tcp", tcp), ("udp", udp)):
            units[name] = {"format": "c37118", "url": pmu.url, "idcode": IDCODE}, {}
        processes.start("run", write_site(units, clock="stream"))
        for name in units:
            listener.await_state(name, "online")
        for name, (_, payloads) in encoded.items():
            for payload in payloads:
                listener.client.publish(f"in/{name}", payload)
        tcp.send(*data[:150])
        wait_until(lambda: len(listener.estimates("tcp")) == 150)
        tcp.cut()
        tcp.send(*data[150:])
        for sent in range(50, len(data) + 1, 50):
            udp.send(*data[sent - 50 : sent])
            wait_until(lambda: len(listener.estimates("udp")) == sent)  # noqa: B023
        expected = Engine([design]).feed(frames)
        for name in units:
            wait_until(lambda: len(listener.estimates(name)) == len(frames))  # noqa: B023
            for key, tolerance in (("time", 2e-6), ("delta_deg", 1e-4), ("speed_pu", 1e-7), ("eq1_pu", 1e-6)):
                assert [row[key] for row in listener.estimates(name)] == pytest.approx(
                    expected[key], abs=tolerance, rel=0
                )
        assert tcp.connections == 2


def test_a_flood_a_stalled_subscriber_and_wild_stamps_disturb_nobody(design, frames, mosquitto, processes, write_site):
    port = free_port()
    service = processes.start("run", write_site({"calm": None, "flooded": None}, clock="stream", metrics=str(port)))
    with Listener(mosquitto) as listener, Listener(mosquitto) as flooder, socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", mosquitto.port))
        stalled.sendall(b"\x10\x0d\0\4MQTT\4\2\0\0\0\1s" + b"\x82\6\0\1\0\1#\0")  # connect, subscribe to #, never read
        for name in ("calm", "flooded"):
            listener.await_state(name, "online")
        wild = np.insert(frames[:600], [100, 200], [[0, *frames[0, 1:]], [2.1e9, *frames[0, 1:]]], axis=0)
        for frame in wild:
            listener.client.publish("pmu/calm", encode_frame(frame.tolist()))
            for junk in (b"\0" * 500, b"[" * 500, encode_frame(frames[0].tolist())) * 10:
                flooder.client.publish("pmu/flooded", junk)
        flooder.client.publish("pmu/flooded", b" " * 2_000_000)
        wait_until(lambda: len(listener.estimates("calm")) == 600)
        assert [row["delta_deg"] for row in listener.estimates("calm")] == list(
            Engine([design]).feed(frames[:600])["delta_deg"]
        )
        wait_until(lambda: sum(listener.latest("flooded", "health")["packets"].values()) == 30 * len(wild) + 1)
        assert listener.latest("calm", "health")["packets"]["time_jump"] == 2
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as response:
            assert b'"time_jump"' in response.read()
    assert service.poll() is None


def test_a_recording_survives_kill_9(cli, frames, mosquitto, processes, tmp_path, write_site):
    service = processes.start("run", write_site({"g": None}, record="kept", wait=0))
    with Listener(mosquitto) as listener:
        listener.await_state("g", "online")
        frames[:, TIME] += round(time.time()) - frames[0, TIME]
        for frame in frames:
            time.sleep(max(0, frame[TIME] + 0.02 - time.time()))
            listener.client.publish("pmu/g", encode_frame(frame.tolist()))
            if len(listener.estimates("g")) > 90:
                break
        service.kill()
        listener.await_state("g", "offline")
        published = listener.estimates("g")
    assert cli("replay", tmp_path / "g.json", tmp_path / "kept", "-o", tmp_path / "out.csv")[0] == 0
    replayed = pyarrow.csv.read_csv(tmp_path / "out.csv").to_pylist()
    common = min(len(published), len(replayed))
    assert common > 60 and replayed[:common] == published[:common]


def test_stamps_off_the_clock_get_one_message(frames, mosquitto, processes, write_site):
    service = processes.start("run", write_site({"g": None}, log_format="json"))
    with Listener(mosquitto) as listener:
        listener.await_state("g", "online")
        for frame in frames[:150]:
            listener.client.publish("pmu/g", encode_frame([time.time() - 37, *frame[1:].tolist()]))
            time.sleep(0.02)
        assert "clock" in wait_until(lambda: listener.latest("g", "status").get("warnings"))
    service.send_signal(signal.SIGTERM)
    service.wait(30)
    (line,) = [json.loads(line) for line in service.output().splitlines() if "clock" in line]
    assert line["unit"] == "g" and "steadily 37." in line["message"] and "--clock stream" in line["message"]


def test_data_that_comes_before_its_configuration_is_counted(frames, mosquitto, processes, write_site):
    _, (_, *data) = encode_recording("c37118", frames[:20])
    with FakePmu(None) as pmu, Listener(mosquitto) as listener:
        processes.start("run", write_site({"g": ({"format": "c37118", "url": pmu.url, "idcode": IDCODE}, {})}))
        wait_until(lambda: pmu.commands)
        pmu.push(*data)
        assert wait_until(lambda: listener.latest("g", "health").get("packets", {}).get("no_configuration")) == 20


@pytest.mark.parametrize(("channels", "status", "words"), [({}, 0, "rate 60 frames/s"), ({"voltage": "VX"}, 1, "VX")])
def test_check_says_what_it_sees(frames, processes, write_site, channels, status, words):
    _, (configuration, *data) = encode_recording("c37118", frames[:200])
    with ExitStack() as stack:
        pmu = stack.enter_context(FakePmu(configuration))
        site = write_site({"g": ({"format": "c37118", "url": pmu.url, "idcode": IDCODE}, channels)}, clock="stream")
        check = processes.start("check", site, "--seconds", 2)
        pmu.send(*data)
        assert check.wait(60) == status
    assert "V1" in check.output() and words in check.output()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("", "", None),
        ('connection = "pdc"', 'connection = "pcd"', "'pcd'"),
        ('"c37118"', '"c37"', "villas-json"),
        ("idcode = 7", "", "idcode"),
        ("idcode = 7", 'topic = "x"', "either"),
        ('url = "tcp://127.0.0.1:4712"', 'topic = "a/#/b"', "not an MQTT topic"),
        ("tcp://", "ftp://", "tcp://"),
        ("steam-unit.json", "nothing.json", "nothing.json"),
        ("[service]", "[service]\nwiat = 0", "wiat"),
        ("[[unit]]", '[[unit]]\ndesign = "steam-unit.json"\n[[unit]]', "own name"),
    ],
)
def test_the_example_site_is_valid_and_mistakes_in_it_are_named(cli, design_file, tmp_path, old, new, named):
    renamed(design_file("kundur-g3"), "g", tmp_path / "steam-unit.json")
    (tmp_path / "site.toml").write_text((ROOT / "examples/site.toml").read_text().replace(old, new))
    status, _, err = cli("check", tmp_path / "site.toml", "--seconds", 0)
    assert (status, named is None or named in err) == (2 if named else 0, True)
