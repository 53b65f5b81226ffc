"""Recordings as payloads of each format, tshark's reading of frames, and a PMU on loopback."""

import asyncio
import cmath
import json
import math
import re
import select
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import dpkt
import pytest
from pytest import approx

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import c37118, raw, villas
from rotorwatch.devices.wire.c37118 import Block, Command, Configuration, Data, Kind, Phasor, Station
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.findings.plausibility import reporting_rate
from tests.support.servers import wait_until

IDCODE = 7


def phasors(frame):
    """Volts and amperes."""
    return (
        cmath.rect(frame.v_mag_kv * 1e3, math.radians(frame.v_ang_deg)),
        cmath.rect(frame.i_mag_a, math.radians(frame.i_ang_deg)),
    )


def three_phases(phasor):
    return [phasor * cmath.rect(1, -k * math.tau / 3) for k in range(3)]


def sogno_payload(time, voltages, currents, frequency=math.nan, device="G1", component="bay", phases="ABC"):
    values = [("frequency", "A", frequency)]
    for prefix, group in (("volt", voltages), ("curr", currents)):
        for phase, value in zip(phases, group, strict=True):
            values += [(f"{prefix}magnitude", phase, abs(value)), (f"{prefix}angle", phase, cmath.phase(value))]
    readings = [{"component": component, "measurand": m, "phase": p, "data": x} for m, p, x in values if x == x]
    stamp = datetime.fromtimestamp(time, UTC).isoformat()
    return json.dumps({"device": device, "timestamp": stamp, "readings": readings}).encode()


def encode_recording(format, frames):
    """(the `[unit.channels]` table, a payload for each frame). For c37118 a CFG-2 frame comes first."""
    rows = [Frame(*row) for row in frames.tolist()]
    if format == "json":
        return {}, [encode_frame(list(row)) for row in rows]
    if format == "sogno":
        return {}, [sogno_payload(row.time, *map(three_phases, phasors(row)), row.freq_hz) for row in rows]
    if format == "c37118":
        station = Station(
            "G1", IDCODE, (Phasor("V1"), Phasor("I1", True)), nominal_hz=50 if rows[0].freq_hz < 55 else 60
        )
        rate = reporting_rate(frames[:, 0])
        configuration = Configuration(IDCODE, (station,), round(rate) if rate == rate else station.nominal_hz)
        data = [Data(row.time, (Block(0, phasors(row), row.freq_hz, 0.0),)) for row in rows]
        return {}, [c37118.encode_configuration(configuration), *(c37118.encode_data(configuration, d) for d in data)]
    if format == "villas-json":
        settings = {"voltage": 0, "current": 1, "voltage_unit": "V", "current_unit": "A"}
        values, encode = [phasors(row) for row in rows], villas.encode_json
    else:
        settings = {"voltage": {"magnitude": 0, "angle": 1}, "current": {"magnitude": 2, "angle": 3}}
        settings |= {"voltage_unit": "kV", "current_unit": "A", "angle_unit": "deg"}
        values, encode = [row[1:5] for row in rows], villas.encode_binary
    if all(row.freq_hz == row.freq_hz for row in rows):
        settings["frequency"] = len(values[0])
        values = [(*value, row.freq_hz) for value, row in zip(values, rows, strict=True)]
    if format in raw.LAYOUTS:
        header = format != "opal"
        settings |= {"header": True} if header else {"time": len(values[0])}
        samples = [villas.Sample(row.time, (*values[i], row.time), i) for i, row in enumerate(rows)]
        return settings, [raw.encode(format, sample, header) for sample in samples]
    return settings, [encode([villas.Sample(row.time, values[i], i)]) for i, row in enumerate(rows)]


def repaired(frame):
    frame = frame[:2] + len(frame).to_bytes(2) + frame[4:-2]
    return frame + c37118.checksum(frame).to_bytes(2)


def write_pcap(path, frames, most=1 << 16):
    """A datagram of over `most` bytes goes in IP fragments."""
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        for number, frame in enumerate(frames):
            udp = bytes(dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(frame), data=frame))
            for start in range(0, len(udp), most):
                ip = dpkt.ip.IP(src=b"\x7f\0\0\1", dst=b"\x7f\0\0\2", p=17, data=udp[start : start + most])
                ip.id, ip.offset, ip.mf = number % 65536, start // 8, start + most < len(udp)
                writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=ip)), 0)
    return path


def dissect(path):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", path, "-V", "-O", "synphasor"]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout


def assert_as_tshark(text, data):
    def numbers(pattern):
        return [float(number) for number in re.findall(pattern, text)]

    blocks = [block for sample in data for block in sample.blocks]
    ours = [phasor for block in blocks for phasor in block.phasors]
    theirs = [complex(float(x), float(y)) for x, y in re.findall(r"alt +(\S+)\+j *(\S+)[VA]", text)]
    assert ours and ours == approx(theirs, abs=1e-3, rel=1e-6)
    assert [b.frequency for b in blocks] == approx(numbers(r"[Aa]ctual frequency(?: value)?: ([\d.]+)"), abs=1e-3)
    assert [b.rocof for b in blocks] == approx(numbers(r"change of frequency: ([-\d.e]+)"), abs=1e-3)
    assert [a for b in blocks for a in b.analogs] == approx(numbers(r'Analog value #\d+: ".*", ([-\d.]+)'), abs=1e-3)
    words = [int(word, 16) for word in re.findall(r"Digital status word #\d+: (0x\w+)", text)]
    assert [word for block in blocks for word in block.digitals] == words
    milliseconds = numbers(r"Fraction of second: (\S+)\n +Measurement data")
    assert [sample.time % 1 * 1e3 for sample in data] == approx(milliseconds, abs=2e-3)
    assert set(re.findall(r"Checksum Status: (\w+)", text)) == {"Good"}


@contextmanager
def in_background(work):
    """Runs a coroutine in its own thread, and cancels it at the end of the block."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)
    thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()
    assert task.cancelled(), task.exception()


def udp_sender():
    """Its multicast leaves by loopback only."""
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", 0))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
    return udp


def fragments(frame, count):
    """A CFG-3 frame as a series."""
    body = frame[16:-2]
    size = -(-len(body) // count)
    indices = [*range(1, count), 0xFFFF]
    return [
        repaired(frame[:14] + index.to_bytes(2) + body[n * size : (n + 1) * size] + bytes(2))
        for n, index in enumerate(indices)
    ]


class FakePmu:
    """A context manager serving one client at a time.

    `configuration` is an encoded CFG-2 or CFG-3 frame and may be replaced; only the request for its kind is
    answered, and none while it is None. `commands` lists the codes received, and `sent` the payloads.

    `cfg3` is the frames that answer command 6 as well, and `hangs_up` the commands that close the connection
    unanswered. With `data_to` it is a relay that sends its data to that UDP address, with `all_by_udp` its answers
    too, and that closes the connection after the commands in `closes_after`.
    """

    cfg3 = hangs_up = closes_after = ()
    data_to, all_by_udp = None, False

    def __init__(self, configuration, transport="tcp", idcode=IDCODE, port=0, **behaviour):
        vars(self).update(behaviour)
        self._udp, self.sent = udp_sender(), []
        self.configuration, self.idcode, self.tcp = configuration, idcode, transport == "tcp"
        self.commands, self.connections, self.streaming = [], 0, False
        if self.tcp:
            self._server = socket.create_server(("127.0.0.1", port))
        else:
            self._server = socket.socket(type=socket.SOCK_DGRAM)
            self._server.bind(("127.0.0.1", port))
        self.port = self._server.getsockname()[1]
        self.url = f"{transport}://127.0.0.1:{self.port}"
        self._peer, self._closed, self._lock = None, False, threading.RLock()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def send(self, *payloads):
        """Waits for the data-on command. UDP has no flow control, so pace long runs."""
        wait_until(lambda: self.streaming)
        self.push(*payloads)

    def push(self, *payloads):
        """Sends whether or not data was asked for."""
        with self._lock:
            for payload in payloads:
                self.sent.append(payload)
                if self.data_to and (self.all_by_udp or payload[1] >> 4 == Kind.DATA):
                    self._udp.sendto(payload, self.data_to)
                elif self.tcp:
                    self._peer.sendall(payload)
                else:
                    self._server.sendto(payload, self._peer)

    def cut(self):
        """Drops the TCP connection; over UDP, forgets the client as a restart would."""
        with self._lock:
            if self.tcp and self._peer:
                self._peer.close()
            self._peer, self.streaming = None, self.streaming and bool(self.data_to)

    def close(self):
        self._closed = True
        self._thread.join()
        self.cut()
        self._server.close()
        self._udp.close()

    def _serve(self):
        while not self._closed:
            peer = self._peer
            # `cut` may close the socket from another thread at any point.
            with suppress(OSError, ValueError):
                ready = select.select([self._server, *([peer] if self.tcp and peer else [])], [], [], 0.02)[0]
                with self._lock:
                    if peer in ready and peer is self._peer:
                        self._read()
                    elif self._server in ready:
                        self._accept()

    def _accept(self):
        if self.tcp:
            self.cut()
            self._peer, self._splitter = self._server.accept()[0], Splitter()
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.connections += 1
        else:
            frame, self._peer = self._server.recvfrom(65535)
            self._obey(frame)

    def _read(self):
        data = b""
        with suppress(OSError):
            data = self._peer.recv(4096)
        if not data:
            self.cut()
        for frame in self._splitter.feed(data):
            if self._peer:
                self._obey(frame)

    def _obey(self, frame):
        envelope = c37118.decode_envelope(frame)
        if envelope.idcode != self.idcode:
            return self.cut()
        command = c37118.decode_command(envelope)
        wanted = {Command.SEND_CFG2: Kind.CFG2, Command.SEND_CFG3: Kind.CFG3}.get(command)
        if command in (Command.DATA_ON, Command.DATA_OFF):
            self.streaming = command == Command.DATA_ON
        self.commands.append(command)
        if command in self.hangs_up:
            return self.cut()
        if self.configuration and wanted == self.configuration[1] >> 4:
            self.push(self.configuration)
        if command == Command.SEND_CFG3:
            self.push(*self.cfg3)
        if command in self.closes_after:
            self.cut()
