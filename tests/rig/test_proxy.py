import asyncio
import cmath
import json
import math
import socket
from contextlib import asynccontextmanager, closing

import pytest

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Block, Command, Configuration, Data, Phasor, Station
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.rig.faults import Faults, FaultyLink
from rotorwatch.rig.proxy import Proxy
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.support.servers import wait_until

CONFIGURATION = Configuration(7, (Station("G1", 7, (Phasor("V"),), nominal_hz=50),), 50)
CFG = c37118.encode_configuration(CONFIGURATION)
DATA = [c37118.encode_data(CONFIGURATION, Data(1e9 + k / 50, (Block(0, (1000 + 0j,), 50, 0),))) for k in range(50)]
START = c37118.encode_command(7, Command.DATA_ON)


def survivors(faults, count):
    link = FaultyLink(faults)
    for number in range(count):
        link.send(number, 0)
    return [number for _, number in link.arrived(math.inf)]


@asynccontextmanager
async def running(faults, start):
    ready = asyncio.Event()
    proxy = Proxy(faults, None, lambda _: ready.set())
    task = asyncio.create_task(start(proxy))
    try:
        async with asyncio.timeout(30):
            await ready.wait()
            yield proxy
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def udp_socket():
    end = socket.socket(type=socket.SOCK_DGRAM)
    end.bind(("127.0.0.1", 0))
    end.settimeout(30)
    return end


def test_the_command_loses_and_restamps_datagrams_and_returns_answers(processes, tmp_path):
    (file := tmp_path / "link.toml").write_text("[link]\nloss = 0.3\nclock_offset_s = 0.001\ndelay_s = 0.01")
    kept, port = survivors(Faults(loss=0.3, seed=4), 40), free_port()
    with udp_socket() as pmu, udp_socket() as reader:
        ends = f"udp-listen://:{port}", f"udp://127.0.0.1:{reader.getsockname()[1]}"
        process = processes.start("proxy", file, *ends, "--seed", 4, "--nominal-hz", 50)
        wait_until(lambda: "ready" in process.output())
        for payload in [b"noise", *(b'{"time":%d,"v_ang_deg":0,"note":"x"}' % k for k in range(40))]:
            pmu.sendto(payload, ("127.0.0.1", port))
        for number in kept:
            payload, sender = reader.recvfrom(999)
            assert json.loads(payload) == {"time": number + 0.001, "v_ang_deg": pytest.approx(-18), "note": "x"}
        reader.sendto(b"answer", sender)
        assert pmu.recv(99) == b"answer"
    process.terminate()
    assert process.wait(30) == 0
    for count in ("40 sent", f"{40 - len(kept)} lost", "1 dropped as not restampable", "1 returned"):
        assert count in process.output()


@pytest.mark.parametrize("faults", [Faults(loss=1), Faults(loss=0.4, delay_s=0.02), Faults(clock_offset_s=0.001)])
def test_tcp_is_harmed_by_whole_data_frames(faults):
    async def pmu(reader, writer):
        with closing(writer):
            assert await reader.readexactly(len(START)) == START
            stream = CFG + b"".join(DATA)
            for start in range(0, len(stream), 23):
                writer.write(stream[start : start + 23])
                await asyncio.sleep(0)

    async def exchange():
        with closing(await asyncio.start_server(pmu, "127.0.0.1", 0)) as server:
            source, port = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", free_port()
            async with running(faults, lambda proxy: proxy.between(source, f"tcp-listen://:{port}")):
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
                with closing(writer):
                    writer.write(START)
                    return await reader.read()

    configuration, *frames = Splitter().feed(asyncio.run(exchange()))
    assert configuration == CFG
    if not faults.wrong_clock:
        assert frames == [DATA[number] for number in survivors(faults, 50)]
        return
    data = [c37118.decode_data(c37118.decode_envelope(frame), CONFIGURATION) for frame in frames]
    assert [one.time - 1e9 for one in data] == pytest.approx([k / 50 + 0.001 for k in range(50)], abs=1e-6)
    assert [one.blocks[0].phasors[0] for one in data] == pytest.approx([cmath.rect(1000, math.radians(-18))] * 50)


def test_topics(mosquitto):
    faults, broker = Faults(loss=0.3, duplicate=0.3), BrokerAccess.parse(mosquitto.url)
    expected = survivors(faults, 40)

    async def exchange():
        async with running(faults, lambda proxy: proxy.topics(broker, "raw", "pmu/g")), broker.client() as client:
            await client.require_subscription("pmu/g")
            for number in range(40):
                client.publish_nowait("raw", b"%d" % number)
            return [int((await anext(client.messages)).payload) for _ in expected]

    assert asyncio.run(exchange()) == expected


@pytest.mark.parametrize(
    ("text", "destination", "complaint"),
    [
        ("", "udp://127.0.0.1:{}", "add a [link] table"),
        ("[link]\nloss = 20", "udp://127.0.0.1:{}", "link: loss"),
        ("[link]", "tcp-listen://:{}", "udp://HOST:PORT"),
        ("[link]", "udp://127.0.0.1:{}", "one address"),
    ],
)
def test_bad_input(cli, tmp_path, text, destination, complaint):
    (file := tmp_path / "link.toml").write_text(text)
    status, _, error = cli("proxy", file, f"udp-listen://:{(port := free_port())}", destination.format(port))
    assert status == 2 and complaint in error
