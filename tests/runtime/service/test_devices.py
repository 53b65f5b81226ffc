"""Each kind of device through `run`, `check` and `replay`, with the frames of tests/data/wire."""

import asyncio
import json
import re
import threading
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple

import dpkt
import numpy as np
import pyarrow.csv
import pytest
from pytest import approx

from rotorwatch import InputError
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.replay.log import Log
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.service.site import Worker, load_site
from rotorwatch.runtime.service.supervisor import Service
from rotorwatch.runtime.transport import pmu_client
from rotorwatch.runtime.transport.embedded_broker import free_port
from rotorwatch.runtime.transport.udp_socket import enlarge_buffer
from tests.runtime.service.test_site import inline
from tests.support.recordings import ROOT, SIMULATED, read_frames
from tests.support.wire_tools import (
    FakePmu,
    assert_as_tshark,
    dissect,
    fragments,
    in_background,
    repaired,
    udp_sender,
    write_pcap,
)

FILES = ROOT / "tests/data/wire"
GROUP = "239.255.41.3"
COUNT = 120


@cache
def frames_of(name):
    return Splitter().feed((FILES / f"{name}.c37").read_bytes())


CFG2, *PLAIN = frames_of("plain")[: COUNT + 1]
TURNED_CFG2, CFG3, *TURNED = frames_of("angle-offset")[: COUNT + 2]
_, *CHANGE_BIT = frames_of("change-bit-held")[: COUNT + 1]


def as_42(frame):
    """The IDCODE of the stream, and in CFG-2 and CFG-3 that of the PMU."""
    start = {0x31: 36, 0x52: 23 + frame[22]}.get(frame[1])
    frame = frame[:start] + b"\0\x2a" + frame[start + 2 :] if start else frame
    return repaired(frame[:4] + b"\0\x2a" + frame[6:])


class Scene(NamedTuple):
    """`play` sends COUNT frames for each unit, and `units` are their connections and `pmu` keys."""

    connections: list
    play: object
    units: tuple = (("a", None),)
    warns: bool = False


def asked(stack, configuration, data, transport="tcp", **behaviour):
    pmu = stack.enter_context(FakePmu(configuration, transport, 41, **behaviour))
    keys = {"data_url": "udp-listen://{}:{}".format(*pmu.data_to)} if pmu.data_to else {}
    keys |= {"interface": "127.0.0.1"} if pmu.data_to and pmu.data_to[0] == GROUP else {}
    return Scene([{"name": "a", "url": pmu.url, "idcode": 41, **keys}], lambda: pmu.send(*data))


def unasked(stack, host, payloads, **keys):
    address, sender = (host, free_port()), stack.enter_context(udp_sender())
    connection = {"name": "a", "url": "udp-listen://{}:{}".format(*address), **keys}
    return Scene([connection], lambda: [sender.sendto(payload, address) for payload in payloads])


def relay(stack, host="127.0.0.1", **behaviour):
    return asked(stack, TURNED_CFG2, TURNED, cfg3=[CFG3], data_to=(host, free_port()), closes_after=[2], **behaviour)


def two_pmus(stack):
    pairs = zip([CFG2, CFG2, *PLAIN], map(as_42, [TURNED_CFG2, CFG3, *TURNED]), strict=True)
    return unasked(stack, "127.0.0.1", [frame for pair in pairs for frame in pair])._replace(
        units=[("a", 41), ("a", 42)]
    )


def two_connections(stack):
    scene = two_pmus(stack)
    connections = [scene.connections[0] | {"name": name, "idcode": idcode} for name, idcode in (("a", 41), ("b", 42))]
    return Scene(connections, scene.play, [("a", None), ("b", None)])


def two_relays(stack):
    address = "127.0.0.1", free_port()
    first, second = (
        stack.enter_context(FakePmu(c, "tcp", i, data_to=address)) for c, i in ((CFG2, 41), (as_42(CFG2), 42))
    )
    keys = {"data_url": f"udp-listen://:{address[1]}"}
    connections = [
        {"name": name, "url": p.url, "idcode": p.idcode, **keys} for name, p in (("a", first), ("b", second))
    ]
    return Scene(connections, lambda: (first.send(*PLAIN), second.send(*map(as_42, PLAIN))), [("a", None), ("b", None)])


SCENES = {
    "CFG-3": lambda stack: asked(stack, TURNED_CFG2, [*TURNED[:50], TURNED_CFG2, *TURNED[50:]], cfg3=[CFG3]),
    "CFG-3 in fragments": lambda stack: asked(stack, TURNED_CFG2, TURNED, "udp", cfg3=fragments(CFG3, 3)),
    "no CFG-3": lambda stack: asked(stack, CFG2, PLAIN),
    "hangs up": lambda stack: asked(stack, CFG2, PLAIN, hangs_up=[6]),
    "change bit": lambda stack: unasked(stack, "127.0.0.1", [CFG2, *CHANGE_BIT])._replace(warns=True),
    "UDP_T": relay,
    "UDP_U": lambda stack: relay(stack, all_by_udp=True),
    "UDP_T to a group": lambda stack: relay(stack, GROUP),
    "multicast, joined late": lambda stack: unasked(stack, GROUP, [*PLAIN[:3], CFG2, *PLAIN], interface="127.0.0.1"),
    "two PMUs": two_pmus,
    "two connections": two_connections,
    "two relays": two_relays,
}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(pmu_client, "CFG3_WAIT_S", 0.2)
    monkeypatch.setattr(pmu_client, "FIRST_RETRY_S", 0.01)


@pytest.fixture(scope="module")
def true_angles(designs):
    return Engine([designs("kundur-g1")]).feed(read_frames(SIMULATED / "kundur-g1/pmu.csv")[:300])["delta_deg"]


@pytest.fixture
def site_of(tmp_path, designs, monkeypatch):
    design = designs("kundur-g1")
    monkeypatch.setattr("rotorwatch.design.file.load_design", lambda _: design)

    def write(scene, output=9):
        units = [
            {"design": "g.json", "name": f"g{n}", "connection": name, "channels": {"pmu": pmu} if pmu else {}}
            for n, (name, pmu) in enumerate(scene.units)
        ]
        tables = {"connection": [{"format": "c37118"} | keys for keys in scene.connections], "unit": units}
        tables["output"] = [{"format": "json", "url": f"udp://127.0.0.1:{output}"}]
        lines = [f"{key} = [{', '.join(map(inline, rows))}]" for key, rows in tables.items()]
        (tmp_path / "site.toml").write_text("\n".join(['service = {clock = "stream"}', *lines]))
        return tmp_path / "site.toml"

    return write


@pytest.fixture
def bound(monkeypatch):
    """Set once a UDP port is open."""
    opened, create = threading.Event(), asyncio.BaseEventLoop.create_datagram_endpoint

    async def spy(loop, factory, **keys):
        result = await create(loop, factory, **keys)
        if "remote_addr" not in keys:
            opened.set()
        return result

    monkeypatch.setattr(asyncio.BaseEventLoop, "create_datagram_endpoint", spy)
    return opened


@contextmanager
def playing(scene, bound):
    listens = scene.connections[0]["url"].startswith("udp-listen")
    thread = threading.Thread(target=lambda: (not listens or bound.wait(30)) and scene.play())
    thread.start()
    yield
    thread.join()


@pytest.mark.parametrize("name", SCENES)
def test_run_gives_every_unit_every_true_angle(name, bound, designs, site_of, true_angles):
    with ExitStack() as stack:
        scene, inbox = SCENES[name](stack), stack.enter_context(udp_sender())
        enlarge_buffer(inbox)
        inbox.settimeout(10)
        service = Service(load_site(site_of(scene, inbox.getsockname()[1]), lambda _: designs("kundur-g1"))[0], None)
        with in_background(service.run()), playing(scene, bound):
            rows = []
            while len(rows) < COUNT * len(scene.units):
                message = json.loads(inbox.recv(65536))
                rows += message if isinstance(message, list) else [message]
    assert {row["status"] for row in rows} == {"measured"}
    for n in range(len(scene.units)):
        angles = [row["delta_deg"] for row in rows if row.get("unit", "g0") == f"g{n}"]
        assert angles == approx(true_angles[:COUNT], abs=0.01)
    assert ("configuration" in service.health[0].warnings) == scene.warns


@pytest.mark.parametrize("name", ["CFG-3", "change bit", "UDP_U", "multicast, joined late", "two PMUs"])
def test_check_hears_every_unit(name, bound, cli, site_of):
    with ExitStack() as stack:
        scene = SCENES[name](stack)
        with playing(scene, bound):
            status, out, _ = cli("check", site_of(scene), "--seconds", 0.6)
    assert out.count(f"{COUNT} accepted") == len(scene.units), out
    assert ("offset of 30.00°" in out) == (name in ("CFG-3", "UDP_U", "two PMUs"))
    assert scene.warns or status == 0, out
    assert ("3 no configuration" in out) == ("late" in name)


def test_tshark_agrees_on_the_frames(tmp_path):
    # tshark reads data with the last configuration of its conversation, and does not join fragments.
    frames, data = [c37118.encode_command(41, c37118.Command.SEND_CFG3)], []
    streams = [CFG2, *CHANGE_BIT[88:92]], [CFG3, *TURNED[:3]], list(map(as_42, [CFG3, *TURNED[:3]]))
    for first, *rest in (*streams, list(map(as_42, [CFG2, *PLAIN[:3]]))):
        configuration = c37118.decode_configuration(c37118.decode_envelope(first))
        data += [c37118.decode_data(c37118.decode_envelope(frame), configuration) for frame in rest]
        frames += [first, *rest]
    text = dissect(write_pcap(tmp_path / "all.pcap", frames + fragments(CFG3, 3)))
    assert_as_tshark(text, data)
    assert re.findall(r"Configuration changed: (\w+)", text)[:4] == ["No", "No", "Within", "Within"]  # a minute
    assert "send CFG-3" in text and text.count("(Stream source ID): 42") == 8
    assert re.findall(r"Data: (\w{4})\w*, CFG-3 Fragmented", text) == ["0001", "0002", "ffff"]


@pytest.mark.parametrize("name", ["plain", "change-bit-held", "angle-offset"])
def test_replay_of_the_files(name, cli, design_file, tmp_path, true_angles):
    status, out, err = cli("replay", design_file("kundur-g1"), FILES / f"{name}.c37", "-o", tmp_path / "out.csv")
    table = pyarrow.csv.read_csv(tmp_path / "out.csv").to_pydict()
    assert status == 0 and table["status"] == ["measured"] * 300
    assert table["delta_deg"] == approx(true_angles, abs=0.01)
    assert ("warning: stream IDCODE 41: STAT announced" in err) == (name == "change-bit-held")
    assert "warning" not in out


@pytest.mark.parametrize(
    "frames",
    [
        [TURNED_CFG2, *TURNED[:60], CFG3, *TURNED[60:]],
        [*TURNED[:9], CFG3, *TURNED[9:30], TURNED_CFG2, *TURNED[30:]],
        [*TURNED[:9], TURNED_CFG2, *TURNED[9:], *fragments(CFG3, 4)],
        [as_42(CFG2), TURNED_CFG2, CFG3, *(frame for own in TURNED for frame in (as_42(PLAIN[0]), own))],
    ],
    ids=["late", "joined late", "fragments at the end", "beside another"],
)
def test_a_captures_cfg3_serves_all_its_data(frames, tmp_path):
    (tmp_path / "raw.c37").write_bytes(b"".join(frames))
    (plain,) = Log(FILES / "plain.c37", None)
    for path in (tmp_path / "raw.c37", write_pcap(tmp_path / "udp.pcap", frames)):
        (packets,) = log = Log(path, None, LogMapping(stream="41"))
        np.testing.assert_allclose(packets.frames, plain.frames[:COUNT], atol=0.01, rtol=0)
        assert not log.skipped and "warning" not in str(log.notes)


@pytest.mark.parametrize("lost", [0, 1])
def test_a_cfg3_too_long_for_one_packet_is_joined_from_a_capture(lost, tmp_path):
    path = write_pcap(tmp_path / "split.pcap", [TURNED_CFG2, CFG3, *TURNED], most=48)
    if not lost:
        assert "Configuration Frame 3" in dissect(path)
    else:
        with path.open("rb") as file:
            packets = list(dpkt.pcap.Reader(file))
        del packets[-(-(8 + len(TURNED_CFG2)) // 48) + 1]
        with path.open("wb") as file:
            dpkt.pcap.Writer(file).writepkts(packets)
    (plain,), (packets,) = Log(FILES / "plain.c37", None), (log := Log(path, None))
    assert np.allclose(packets.frames, plain.frames[:COUNT], atol=0.01, rtol=0, equal_nan=True) == (not lost)
    assert ("IP fragments" in log.skipped) == ("no offset is applied" in str(log.notes)) == bool(lost)


def test_connections_on_one_port_fall_to_one_worker(designs, site_of):
    connections = [{"name": f"c{n}", "url": f"udp-listen://:{4713 + n % 8}", "idcode": n + 1} for n in range(24)]
    path = site_of(Scene(connections, None, [(keys["name"], None) for keys in connections]))
    shares = [load_site(path, lambda _: designs("kundur-g1"), Worker(n, 2))[0].connections for n in (1, 2)]
    first, second = ({connection.settings.url for connection in share} for share in shares)
    assert not first & second and sum(map(len, shares)) == 24


@pytest.mark.parametrize(
    ("connections", "named"),
    [
        ([{"url": "udp://127.0.0.1", "idcode": 1, "data_url": "udp-listen://:1"}], "commands at a tcp"),
        ([{"url": "tcp://127.0.0.1", "idcode": 1, "data_url": "udp://127.0.0.1:1"}], "udp-listen://HOST:PORT"),
        ([{"url": "udp-listen://:1", "interface": "lo"}], "multicast group"),
        ([{"url": "udp-listen://[ff01::1]:1"}], "IPv4"),
        ([{"url": "udp-listen://:1"}, {"url": "udp-listen://127.0.0.1:1", "format": "json"}], "port of its own"),
    ],
)
def test_connections_that_cannot_work_are_refused(connections, named, designs, site_of):
    connections = [keys | {"name": f"c{n}"} for n, keys in enumerate(connections)]
    with pytest.raises(InputError, match=named):
        path = site_of(Scene(connections, None, [(keys["name"], None) for keys in connections]))
        load_site(path, lambda _: designs("kundur-g1"))
