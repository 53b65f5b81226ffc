import cmath
import itertools
import math
import random
import re
import struct
from dataclasses import replace

import dpkt
import pytest
from pytest import approx

from rotorwatch.devices.wire import c37118, c37118_stream
from rotorwatch.devices.wire.c37118 import Analog, Block, Command, Configuration, Data, Kind, Phasor, Station
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoders import make_decoder
from tests.support.recordings import FIELD
from tests.support.wire_tools import assert_as_tshark, dissect, repaired, three_phases, write_pcap

CAPTURES = FIELD.parent / "c37118"
needs_captures = pytest.mark.skipif(not CAPTURES.exists(), reason="the captures are not here")

VECTORS = {
    "send-CFG-2": bytes.fromhex("aa41001200076553f100000000000005b646"),
    "data-on": bytes.fromhex("aa41001200076553f100000000000002c6a1"),
    "F-cfg": bytes.fromhex(
        "aa31005e00076553f10000000000000f42400001473120202020202020202020202020200007000f00020000000056312020"
        "202020202020202020202020493120202020202020202020202020200000c350010061a80001000100322e9a"
    ),
    "F-data": bytes.fromhex("aa01002a00076553f10000004e20000045fa00003f000000457a0000be80000042488000bf000000547e"),
    "P-cfg": bytes.fromhex(
        "aa31005e00076553f10000000000000f42400001473120202020202020202020202020200007000100020000000056312020"
        "202020202020202020202020493120202020202020202020202020200000c350010061a80001000100320195"
    ),
    "P-data": bytes.fromhex("aa01001e00076553f10000004e2000003e8013883e80f63c007dffcef5e4"),
    "P-absent": bytes.fromhex("aa01001e00076553f10000009c4080000000800000008000800080003e59"),
    "R-cfg": bytes.fromhex(
        "aa31005e00076553f10000000000000f42400001473120202020202020202020202020200007000000020000000056312020"
        "202020202020202020202020493120202020202020202020202020200000c350010061a800010001fffbc5f3"
    ),
    "R-data": bytes.fromhex("aa01001e00076553f10000004e2000002ee0dcd83e800000007dffce7b3b"),
    "CFG-3": bytes.fromhex(
        "aa52006e00076553f100000000000000000f424000010247310007000102030405060708090a0b0c0d0e0f00010002000000"
        "00025631024931000001003f0000003dcccccd000009003e800000000000007f8000007f8000007f8000005000009c400000"
        "4e20000100010032d430"
    ),
}
T = 1700000000.02
V, I = cmath.rect(8000, 0.5), cmath.rect(4000, -0.25)  # noqa: E741
STATION = Station("G1", 7, (Phasor("V1"), Phasor("I1", True)), nominal_hz=50)
PLAIN = Configuration(7, (STATION,), 50)


def configuration_of(frame):
    return c37118.decode_configuration(c37118.decode_envelope(frame))


def data_of(frame, configuration):
    return c37118.decode_data(c37118.decode_envelope(frame), configuration)


def data_frame(stat=0, quality=0, time=T, phasors=(V, I), configuration=PLAIN, frequency=50.0):
    return c37118.encode_data(configuration, Data(time, (Block(stat, phasors, frequency, 0),), quality))


def decoder_for(configuration=PLAIN, kind=Kind.CFG2, **settings):
    decoder = make_decoder("c37118", [Channels(**settings)])
    assert decoder.decode(c37118.encode_configuration(configuration, kind)) == []
    return decoder


def problem(decoder, payload):
    (reading,) = decoder.decode(payload)
    return reading.problem


@pytest.mark.parametrize(
    ("configuration", "data", "voltage", "current", "rate"),
    [
        ("F-cfg", "F-data", V, I, 50),
        ("P-cfg", "P-data", V, I, 50),
        ("R-cfg", "R-data", 6000 - 4500j, 4000, 0.2),
        ("CFG-3", "P-data", cmath.rect(8000, 0.4), I, 50),
    ],
)
def test_the_vectors(configuration, data, voltage, current, rate):
    layout = configuration_of(VECTORS[configuration])
    sample = data_of(VECTORS[data], layout)
    assert (sample.time, *sample.blocks[0][2:4]) == (T, 50.125, -0.5)
    assert sample.blocks[0].phasors == approx((voltage, current))
    assert c37118.encode_data(layout, sample) == VECTORS[data]
    decoder = make_decoder("c37118", [Channels()])
    (reading,) = decoder.decode(VECTORS[configuration] + VECTORS[data])
    degrees = [math.degrees(cmath.phase(value)) for value in (voltage, current)]
    assert reading.frame[1:6] == approx((abs(voltage) / 1e3, degrees[0], abs(current), degrees[1], 50.125))
    assert decoder.rate == rate
    assert "1 'I1' (current): 4000 A" in decoder.describe()[3] and "nominal 50 Hz" in decoder.describe()[1]


def test_the_other_vectors():
    for name, command in (("send-CFG-2", Command.SEND_CFG2), ("data-on", Command.DATA_ON)):
        assert c37118.encode_command(7, command, T) == VECTORS[name]
        assert c37118.decode_command(c37118.decode_envelope(VECTORS[name])) == command
    layout = configuration_of(VECTORS["P-cfg"])
    assert c37118.encode_configuration(layout, time=1700000000) == VECTORS["P-cfg"]
    absent = data_of(VECTORS["P-absent"], layout)
    assert all(map(cmath.isnan, (*absent.blocks[0].phasors, *absent.blocks[0][2:4])))
    assert c37118.encode_data(layout, absent) == VECTORS["P-absent"]
    assert problem(decoder_for(layout, accept_test_mode=True), VECTORS["P-absent"]) == "flagged"


@needs_captures
@pytest.mark.parametrize(("name", "count"), [("TCP", 252), ("UDP", 356)])
def test_the_captures_decode_as_in_tshark(name, count):
    path = CAPTURES / f"C37.118_1PMU_{name}.pcap"
    with path.open("rb") as file:
        segments = [dpkt.ethernet.Ethernet(packet).data.data for _, packet in dpkt.pcap.Reader(file)]
    port = {"TCP": 4712, "UDP": 4713}[name]
    first, *rest = Splitter().feed(b"".join(segment.data for segment in segments if segment.sport == port))
    data = [data_of(frame, configuration_of(first)) for frame in rest]
    assert len(data) == count
    assert_as_tshark(dissect(path), data)


@needs_captures
def test_a_capture_whose_configuration_has_another_idcode(tmp_path):
    dump = (CAPTURES / "sampleframes.txt").read_text(errors="replace")
    first = bytes.fromhex(re.search(r"Hexadecimal Image:\s+(AA 31[0-9A-F\s]+)", dump)[1])
    frames = Splitter().feed((CAPTURES / "framecapture.PmuCapture").read_bytes())
    data = [data_of(frame, configuration_of(first)) for frame in frames]
    assert len(data) == 494
    # tshark pairs the frames by IDCODE.
    renumbered = repaired(first[:4] + frames[0][4:6] + first[6:])
    assert_as_tshark(dissect(write_pcap(tmp_path / "raw.pcap", [renumbered, *frames])), data)
    readings = make_decoder("c37118", [Channels(voltage="PZR.AV", current="PZR.AI")]).decode(first + b"".join(frames))
    assert [reading.problem for reading in readings] == [None] * 494


@pytest.mark.parametrize("kind", [Kind.CFG2, Kind.CFG3])
def test_tshark_reads_what_we_encode(kind, tmp_path):
    stations = []
    for number, flags in enumerate(itertools.product([False, True], repeat=4)):
        scales, phase = (1, 1) if flags[1] else (0.5, 0.25), "positive" if kind == Kind.CFG3 else ""
        phasors = (Phasor("V", False, scales[0], 0, phase), Phasor("I", True, scales[1], 0, phase))
        digitals = tuple(f"D{bit}" for bit in range(16))
        stations.append(Station(f"S{number}", number + 1, phasors, (Analog("A"),), digitals, 50, 3, *flags))
    layout = Configuration(7, tuple(stations), 50, 16777215)
    sample = Data(T, tuple(Block(0, (V, I), 50.125, -0.5, (-12.0 + n,), (0x1234,)) for n in range(16)))
    frames = [c37118.encode_configuration(layout, kind, T), c37118.encode_data(layout, sample)]
    frames += [c37118.encode_header(7, "hello"), c37118.encode_command(7, Command.DATA_OFF, T)]
    assert configuration_of(frames[0]) == layout
    decoded = data_of(frames[1], layout)
    assert all(block.phasors == approx((V, I), abs=0.4) for block in decoded.blocks)
    assert [block[2:] for block in decoded.blocks] == [block[2:] for block in sample.blocks]
    text = dissect(write_pcap(tmp_path / "ours.pcap", frames))
    assert_as_tshark(text, [decoded])
    assert text.count("Checksum Status: Good") == 4 and "Malformed" not in text and "transmission off" in text


def test_the_encoder_refuses_what_does_not_fit():
    with pytest.raises(ValueError, match="does not fit"):
        data_frame(phasors=(1e6, 0), configuration=configuration_of(VECTORS["P-cfg"]))
    with pytest.raises(ValueError, match="needs CFG-3"):
        c37118.encode_configuration(configuration_of(VECTORS["CFG-3"]))
    assert data_of(data_frame(time=1700000000.9999998), PLAIN).time == 1700000001


@pytest.mark.parametrize(
    ("stat", "quality", "settings", "expected"),
    [
        (0x0A0F, 0, {}, None),
        (0x4000, 0, {}, "flagged"),
        (0x8000, 0, {}, "flagged"),
        (0x8000, 0, {"accept_test_mode": True}, None),
        (0xC000, 0, {"accept_test_mode": True}, "flagged"),
        (0x2000, 0, {}, "unsynchronised"),
        (0x1000, 0, {}, "unsynchronised"),
        (3 << 6 | 0x10, 5, {}, None),
        (0x10, 0, {}, "unsynchronised"),
        (4 << 6, 0, {}, "unsynchronised"),
        (4 << 6, 6, {"max_time_error_s": 1e-4}, None),
        (7 << 6, 0, {}, "unsynchronised"),
        (0, 6, {}, "unsynchronised"),
        (0, 15, {}, "unsynchronised"),
    ],
)
def test_quality(stat, quality, settings, expected):
    (reading,) = decoder_for(**settings).decode(data_frame(stat, quality))
    assert (reading.problem, reading.frame.time) == (expected, T)
    assert all(map(math.isnan, reading.frame[1:])) == bool(expected) == bool(reading.detail)


def test_placeholders_are_not_measurements():
    assert problem(decoder_for(accept_test_mode=True), data_frame(0x8000, phasors=(0j, 0j))) == "flagged"
    assert problem(decoder_for(), data_frame(phasors=(V, complex(math.nan)))) == "flagged"
    assert math.isnan(decoder_for().decode(data_frame(frequency=65.536))[0].frame.freq_hz)


def test_the_seconds_around_a_leap_are_withheld():
    decoder, midnight = decoder_for(), 1483228800
    cases = [(-1.02, 0x10), (-1, 0x10), (0.5, 0x10), (0.98, 0x20), (1, 0x20), (86400, 0x20), (0, 0)]
    found = [problem(decoder, data_frame(0, quality, midnight + offset)) for offset, quality in cases]
    assert found == [None, *["unsynchronised"] * 3, None, None, None]


def test_units_pick_their_pmu_and_channels():
    phasors = tuple(Phasor(kind + phase, kind == "I") for kind in "VI" for phase in "ABC")
    layout = Configuration(1, (STATION, Station("G2", 8, phasors)), 50)
    blocks = (Block(0x2000, (V, I)), Block(0, (*three_phases(2 * V), *three_phases(I))))
    units = [
        Channels(pmu="G1"),
        Channels(pmu=8, voltage=("VA", "VB", "VC"), current=(3, 4, 5)),
        Channels(),
        Channels(pmu=1),
        Channels(pmu="G2"),
        Channels(pmu="G2", voltage=3, current=0),
        Channels(pmu="G2", voltage=(0, 2, 1), current=3),
    ]
    payload = c37118.encode_configuration(layout) + c37118.encode_data(layout, Data(T, blocks))
    first, second, *refused = make_decoder("c37118", units).decode(payload)
    assert first.problem == "unsynchronised"
    assert second.frame[1:5] == approx((16, math.degrees(0.5), 4000, math.degrees(-0.25)))
    hints = ["'G2' (IDCODE 8)", "channels.pmu", "channels.voltage; on offer: 0 'VA'", "is a current", "backwards"]
    for reading, hint in zip(refused, hints, strict=True):
        assert reading.problem == "no_channel" and hint in reading.detail


def test_a_negative_sequence_is_not_taken_for_the_voltage():
    layout = Configuration(7, (STATION._replace(phasors=(Phasor("V2", phase="negative"), Phasor("I", True))),), 50)
    assert problem(decoder_for(layout, Kind.CFG3), data_frame()) == "no_channel"


def test_data_needs_its_own_configuration():
    decoder = make_decoder("c37118", [Channels()])
    assert decoder.decode(c37118.encode_configuration(PLAIN, Kind.CFG1) + c37118.encode_header(7, "hi")) == []
    assert problem(decoder, data_frame()) == "no_configuration" and decoder.wants_configuration()
    for stranger in (VECTORS["P-data"], data_frame(configuration=replace(PLAIN, idcode=9))):
        decoder = decoder_for()
        assert not decoder.wants_configuration()
        assert problem(decoder, stranger) == "no_configuration" and decoder.wants_configuration()
    decoder = decoder_for()
    (cut_short,) = decoder.decode(repaired(VECTORS["F-cfg"][:-4]))
    assert "shorter" in cut_short.detail and problem(decoder, data_frame()) == "no_configuration"


def test_data_is_withheld_on_both_edges_of_a_change_where_the_device_can_be_asked():
    decoder = decoder_for()
    decoder.can_ask = True
    assert problem(decoder, data_frame()) is None
    for stat, rate in ((0x400, 50), (0, 25)):
        assert [problem(decoder, data_frame(stat)) for _ in range(2)] == ["no_configuration"] * 2
        assert decoder.wants_configuration()
        decoder.decode(c37118.encode_configuration(replace(PLAIN, rate=rate)))
        assert (problem(decoder, data_frame(stat)), decoder.wants_configuration(), decoder.rate) == (None, False, rate)


def test_a_configuration_sent_ahead_of_the_change_is_enough():
    decoder = decoder_for()
    assert problem(decoder, data_frame(0x400)) is None
    decoder.decode(c37118.encode_configuration(replace(PLAIN, rate=25)))
    assert problem(decoder, data_frame()) is None and decoder.wants_configuration() and not decoder.warnings


def test_the_splitter_finds_every_frame_among_garbage():
    rng, stream, frames = random.Random(1), b"", []
    for number in range(600):
        frames.append(data_frame(time=T + number))
        stream += rng.choice([b"", b"\xaa", b"\xaa\x01\xff\xff", frames[-1][:20], rng.randbytes(50)]) + frames[-1]
    splitter, pieces, start = Splitter(), [], 0
    while start < len(stream):
        pieces += splitter.feed(stream[start : (start := start + rng.choice([1, 3, 40, 900]))])
    assert b"".join(pieces) == stream
    assert [piece for piece in pieces if piece in frames] == frames


def test_false_headers_cost_the_splitter_bounded_work(monkeypatch):
    checked = []
    monkeypatch.setattr(c37118_stream, "checksum", lambda data: checked.append(len(data)) or c37118.checksum(data))
    garbage = struct.pack(">HH", 0xAA01, 65535) * 50_000
    splitter = Splitter()
    *skipped, last = splitter.feed(garbage + data_frame())
    assert last == data_frame() and b"".join(skipped) == garbage and max(map(len, skipped)) <= 4096
    assert sum(checked) < 10 * len(garbage)
    large = c37118.encode_header(7, "x" * 60_000)
    assert splitter.feed(large[:30_000]) + splitter.feed(large[30_000:]) == [large]
