"""Captures and COMTRADE, made from a known log, and damage to every binary form."""

import gzip
import io
import random

import dpkt
import numpy as np
import pytest

from rotorwatch import InputError
from rotorwatch.cli.inspect import inspect
from rotorwatch.devices.wire import c37118
from rotorwatch.replay.log import Log
from tests.conftest import needs_field_data
from tests.replay.test_logs import CURRENT, IA, IM, PLAIN, VA, VM, T, V, assert_known, read
from tests.support.recordings import FIELD

STATION = c37118.Station("GEN", 7, (c37118.Phasor("V1"), c37118.Phasor("I1", True)))
CONFIGURATION = c37118.Configuration(7, (STATION,), 60)
CFG = c37118.encode_configuration(CONFIGURATION)
DATA = [
    c37118.encode_data(CONFIGURATION, c37118.Data(t, (c37118.Block(0, (v * 1e3, i), 60, 0),)))
    for t, v, i in zip(T, V, CURRENT, strict=True)
]


def capture(segments, writer=dpkt.pcap.Writer):
    file = io.BytesIO()
    out = writer(file)
    for time, segment in segments:
        protocol = 6 if isinstance(segment, dpkt.tcp.TCP) else 17
        packet = dpkt.ip.IP(src=bytes([192, 0, 2, 1]), dst=bytes([192, 0, 2, 2]), p=protocol, data=segment)
        out.writepkt(bytes(dpkt.ethernet.Ethernet(data=packet)), time)
    return file.getvalue()


def udp(delay=0.02):
    frames = zip([T[0], *T], [CFG, *DATA], strict=True)
    return [(time + delay, dpkt.udp.UDP(ulen=8 + len(frame), data=frame)) for time, frame in frames]


def tcp():
    """Cut across the frames, overlapping, out of order, repeated, and with sequence numbers that wrap."""
    stream = CFG + b"".join(DATA)
    starts = list(range(0, len(stream), 50))
    starts[5:7] = starts[6], starts[5], starts[5]
    return [(1.0, dpkt.tcp.TCP(seq=(at - 900) % 2**32, flags=16, data=stream[at : at + 60])) for at in starts]


def comtrade(rate=60):
    channels = [("V1", "Pm", "V", 100, "S"), ("V1", "Pa", "deg", 1, "P"), ("I1", "Pm", "A", 1, "P")]
    channels.append(("I1", "Pa", "rad", 1, "P"))
    lines = ["Plant,PMU,2013", "4,4A,0D"]
    lines += [f"{n},GEN:{a},{b},,{c},1,0,0,-9e9,9e9,{d},1,{e}" for n, (a, b, c, d, e) in enumerate(channels, 1)]
    lines += ["60", "1", f"{rate},150", *["01/01/2026,01:00:00.000000"] * 2, "ASCII", "1", "+1,+1", "0,0"]
    rows = zip(VM * 10, VA, IM, np.radians(IA), strict=True)
    return "\n".join(lines) + "\n", "".join(f"{n},0,{','.join(map(str, row))}\n" for n, row in enumerate(rows, 1))


def cff():
    return "--- file type: CFG ---\n{}--- file type: DAT ASCII ---\n{}".format(*comtrade()).encode()


FORMS = {
    "udp.pcap": lambda: capture(udp()),
    "tcp.pcapng": lambda: capture(tcp(), dpkt.pcapng.Writer),
    "tcp.pcap.gz": lambda: gzip.compress(capture(tcp()), mtime=0),
    "raw.bin": lambda: b"noise" + b"".join([*DATA[:9], CFG, *DATA[9:]]),
    "record.cff": cff,
    "log.parquet": PLAIN.to_parquet,
    "log.xlsx": lambda: (PLAIN.to_excel(file := io.BytesIO(), index=False), file.getvalue())[1],
}


@pytest.mark.parametrize("name", FORMS)
def test_a_binary_form_is_read_and_damage_to_it_gives_no_traceback(tmp_path, name):
    path, content, chance = tmp_path / name, FORMS[name](), random.Random(0)
    path.write_bytes(content)
    assert_known(read(path)[0])
    for _ in range(25):
        damaged = bytearray(content[: chance.choice([None, None, chance.randrange(20, len(content))])])
        for _ in range(3):
            damaged[chance.randrange(min(len(damaged), chance.choice([300, 1 << 20])))] = chance.randrange(256)
        path.write_bytes(damaged)
        try:
            assert read(path)[0].shape[1] == 9
        except InputError as error:
            assert name in str(error)


@pytest.mark.parametrize(("delay", "expected"), [(0.02, 0.02), (-0.02, np.nan), (3600, np.nan)])
def test_capture_times_are_arrivals_only_if_the_clocks_agree(tmp_path, delay, expected):
    (tmp_path / "log").write_bytes(capture(udp(delay)))
    (packets,) = log = Log(tmp_path / "log", None)
    assert np.allclose(packets.arrival - T, expected, atol=1e-5, equal_nan=True)
    assert "capture times" in log.notes[-1]


@pytest.mark.parametrize("content", [CFG, b"Frame:\n" + CFG.hex(" ").encode()], ids=["binary", "hex"])
def test_a_configuration_can_be_supplied(tmp_path, content):
    (tmp_path / "raw").write_bytes(b"".join(DATA))
    (tmp_path / "frame").write_bytes(content)
    with pytest.raises(InputError, match="--log configuration=FILE"):
        read(tmp_path / "raw")
    assert_known(read(tmp_path / "raw", "configuration=frame")[0])


def test_comtrade_waveforms_and_short_records_are_refused(tmp_path):
    settings, data = comtrade()
    for message, parts in (("waveforms", comtrade(4800)), ("export it again|fewer", (settings, data[:900]))):
        for name, text in zip(("a.cfg", "a.dat"), parts, strict=True):
            (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match=message):
            read(tmp_path / "a.cfg")


@needs_field_data
@pytest.mark.parametrize(("kind", "rows"), [("TCP", 252), ("UDP", 356)])
def test_inspect_reads_the_public_captures(capsys, kind, rows):
    inspect(FIELD.parent / f"c37118/C37.118_1PMU_{kind}.pcap")
    out = capsys.readouterr().out
    assert f"Rows: {rows} " in out and "Rate: 50 " in out and "(voltage)" in out
