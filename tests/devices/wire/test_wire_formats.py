import cmath
import json
import math
import random

import msgspec
import numpy as np
import pytest
from pytest import approx

from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.devices.wire import sogno, villas
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import SENDER_MEMORY
from rotorwatch.devices.wire.decoders import FORMATS, make_decoder
from rotorwatch.errors import InputError
from tests.devices.wire.test_c37118 import VECTORS, I, T, V, repaired
from tests.support.wire_tools import encode_recording, sogno_payload, three_phases

VILLAS_JSON = b"""[{"ts":{"origin":[1700000000,20000000]},"sequence":42,
  "data":[{"real":7020.66,"imag":3835.40},{"real":3875.65,"imag":-989.62},50.125,-0.5]}]"""
VILLAS_BINARY = bytes.fromhex("20 00 0002 0000002a 6553f100 01312d00 3f800000 3f000000")
UUID = "00000000-0000-4000-8000-000000000001"
SOGNO = f"""{{"device":"gen1","timestamp":"2023-11-14T22:13:20.020000+00:00","readings":[
 {{"component":"{UUID}","measurand":"voltmagnitude","phase":"A","data":8000.0}},
 {{"component":"{UUID}","measurand":"voltangle","phase":"A","data":0.5}}]}}""".encode()
OLD_SOGNO = f"""{{"device":"gen1","timestamp":"2023-11-14T22:13:20.02Z","component":"{UUID}",
 "measurand":"frequency","phase":"A","data":50.125}}""".encode()
UNITS = {"voltage_unit": "V", "current_unit": "A"}
EXPECTED = approx((8, math.degrees(0.5), 4000, math.degrees(-0.25)), rel=1e-5)


def decoder_for(format, *tables):
    return make_decoder(format, [msgspec.convert(table, Channels) for table in tables or [{}]])


def read(format, payload, **settings):
    (reading,) = decoder_for(format, settings).decode(payload)
    return reading


def test_the_villas_vectors():
    (sample,) = villas.decode_json(VILLAS_JSON)
    assert sample == (T, (7020.66 + 3835.4j, 3875.65 - 989.62j, 50.125, -0.5), 42, False, None)
    assert json.loads(villas.encode_json([sample])) == json.loads(VILLAS_JSON)
    assert villas.decode_json(villas.encode_json([sample._replace(new_simulation=True)]))[0].new_simulation
    frame = read("villas-json", VILLAS_JSON, voltage=0, current=1, frequency=2, **UNITS).frame
    assert (frame[1:5], frame.freq_hz) == (EXPECTED, 50.125)
    samples = villas.decode_binary(VILLAS_BINARY * 2)
    assert samples == [(T, (1.0, 0.5), 42, False, 0)] * 2
    assert villas.encode_binary(samples) == VILLAS_BINARY * 2


def test_the_sogno_vectors():
    message = sogno.decode(SOGNO)
    assert (message.device, message.time, sogno.as_device(message).values) == ("gen1", T, [approx(V)])
    assert "channels.current" in read("sogno", SOGNO).detail
    assert sogno.decode(OLD_SOGNO) == ("gen1", T, True, True, {(UUID, "frequency", "A"): 50.125})
    assert "old SOGNO form" in read("sogno", OLD_SOGNO).detail


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_the_same_frames(format, frames):
    settings, payloads = encode_recording(format, frames)
    decoder = decoder_for(format, settings)
    decoded = np.array([reading.frame for payload in payloads for reading in decoder.decode(payload)])
    precision = 2e-7 if format in ("c37118", "villas-binary", "gtnet") else 1e-12
    assert np.abs(decoded[:, 0] - frames[:, 0]).max() < 1e-6
    assert np.abs(decoded[:, [1, 3, 5]] / frames[:, [1, 3, 5]] - 1).max() < precision
    assert np.abs(wrap_degrees(decoded[:, [2, 4]] - frames[:, [2, 4]])).max() < 180 * precision
    assert decoder.describe() and not decoder.wants_configuration()


def test_an_array_of_our_json_is_read_frame_by_frame():
    readings = decoder_for("json").decode(b' [{"time": 1}, {"time": "x"}, {"time": 2, "v_mag_kv": 3}]')
    assert [reading.problem for reading in readings] == [None, "malformed", None]
    assert readings[2].frame[:2] == (2, 3)


def test_units_pairs_and_line_to_line():
    a, b, _ = three_phases(V / 1e3)
    values = (abs(a - b), cmath.phase(a - b), I.real / 1e3, I.imag / 1e3, 0.5)
    payload = villas.encode_binary([villas.Sample(T, values)])
    common = {"voltage_unit": "kV", "current_unit": "kA", "angle_unit": "rad", "current": {"real": 2, "imag": 3}}
    for kind, angle in (("phasor", 1), ("magnitude", 4)):
        voltage = {"magnitude": 0, "angle": angle}
        assert read("villas-binary", payload, voltage=voltage, line_to_line=kind, **common).frame[1:5] == EXPECTED


def test_villas_channels_are_never_guessed():
    assert "channels.voltage; on offer: 0 (complex), 1 (complex), 2 (real)" in read("villas-json", VILLAS_JSON).detail
    for wrong in ({"voltage": 2}, {"voltage": 9}, {"voltage": {"real": 0, "imag": 2}}, {"voltage": 0, "frequency": 1}):
        assert read("villas-json", VILLAS_JSON, current=1, **wrong, **UNITS).problem == "no_channel"
    assert read("villas-json", b'[{"data": [1.0]}]').problem == "malformed"
    assert math.isnan(villas.decode_binary(VILLAS_BINARY[:-4] + (8000).to_bytes(4))[0].values[1])


@pytest.mark.parametrize(
    ("format", "settings", "hint"),
    [
        ("xml", {}, "unknown"),
        ("json", {"voltage": 0}, "no meaning"),
        ("c37118", {"angle_unit": "deg"}, "no meaning"),
        ("villas-json", {"voltage": 0}, "voltage_unit"),
        ("villas-json", {"voltage": "V1", **UNITS}, "takes a position"),
        ("villas-json", {"voltage": 0, "current": 0, **UNITS}, "the same"),
        ("villas-binary", {"voltage": {"magnitude": 0, "angle": 1}, **UNITS}, "angle_unit"),
        ("sogno", {"voltage": 0}, "takes a name"),
        ("c37118", {"voltage": [0, 1]}, "three different"),
        ("c37118", {"line_to_line": True}, "30°"),
        ("villas-json", {"voltage": {"magnitude": 0, "imag": 1}}, "two different"),
    ],
)
def test_settings_that_cannot_work(format, settings, hint):
    with pytest.raises((InputError, msgspec.ValidationError), match=hint):
        decoder_for(format, settings)


def test_sogno_phases():
    voltages, currents = three_phases(V), three_phases(I)
    unbalanced = sogno_payload(T, [v + 500 + 0.1 * v.conjugate() for v in voltages], currents)
    assert read("sogno", unbalanced).frame[1:5] == EXPECTED
    assert read("sogno", unbalanced, voltage="bay", current="bay/C").frame[1:5] == EXPECTED
    assert read("sogno", sogno_payload(T, voltages[1:2], currents[1:2], phases="B")).frame[1:5] == EXPECTED
    assert read("sogno", sogno_payload(T, voltages[:2], currents[:2], phases="AB")).problem == "no_channel"


def test_sogno_stamps():
    payload = sogno_payload(T, [V], [I], phases="A")
    assert read("sogno", payload.replace(b"22:13:20.020000+00:00", b"23:13:20.020000000+01:00")).frame.time == T
    zoneless = payload.replace(b"+00:00", b"")
    assert read("sogno", zoneless)[1:3] == (None, "malformed")
    assert read("sogno", zoneless, assume_utc=True).frame.time == T


def test_two_devices_on_one_topic_are_not_mixed():
    first, second = (sogno_payload(T, [V], [I], device=name, phases="A") for name in ("G1", "G2"))
    decoder = decoder_for("sogno", {"pmu": "G1"}, {"pmu": "G2"}, {})
    decoder.decode(first)
    assert [(r.unit, r.problem) for r in decoder.decode(second)] == [(1, None), (2, "no_channel")]
    problems = [decoder.decode(first)[-1].problem for _ in range(SENDER_MEMORY)]
    assert problems == ["no_channel"] * (SENDER_MEMORY - 1) + [None]


@pytest.mark.parametrize("format", FORMATS)
def test_limits(format):
    decoder = decoder_for(format, *[{"header": True} if format in ("gtnet", "typhoon") else {}] * 2)
    payloads = [bytes(65536)]
    if "json" in format or format == "sogno":
        payloads += [b"[" * 60000, b'{"a":' * 10000, b'{"time":1,"x":' + b"[" * 16 + b"]" * 16 + b"}"]
    many = {
        "json": b"[" + b"0," * 1024 + b"0]",
        "c37118": VECTORS["data-on"] * 1025,
        "villas-binary": VILLAS_BINARY * 1025,
    }
    for payload in [*payloads, many.get(format, payloads[0])]:
        assert [reading[:3] for reading in decoder.decode(payload)] == [(0, None, "oversized"), (1, None, "oversized")]
    for payload in (b"", b"[]", b"\xff", b'"' + b'\\"[' * 20000):
        assert [reading.problem for reading in decoder.decode(payload)] == ["malformed"] * 2


@pytest.mark.parametrize("format", FORMATS)
def test_fuzzing(format, frames):
    rng = random.Random(format)
    settings, seeds = encode_recording(format, frames[:20])
    seeds = list(VECTORS.values()) if format == "c37118" else seeds
    words = [
        b"1e308",
        b"-1e308",
        b"9" * 400,
        b"null",
        b"true",
        b"[",
        b"{",
        b'"',
        b"\x7f\x80\0\0",
        b"\xff" * 4,
        bytes(4),
    ]
    decoder, problems = decoder_for(format, settings), set()
    for _ in range(5000):
        payload = bytearray(rng.choice(seeds))
        for _ in range(rng.randrange(3)):
            at, patch = rng.randrange(len(payload) + 1), rng.choice([rng.randbytes(1), rng.choice(words), b""])
            payload[at : at + rng.choice([len(patch), len(patch), rng.randrange(9)])] = patch
        mend = format == "c37118" and len(payload) >= 16 and rng.random() < 0.8
        for reading in decoder.decode(repaired(bytes(payload)) if mend else bytes(payload)):
            problems.add(reading.problem)
            assert (reading.frame is None) == (reading.problem not in (None, "flagged", "unsynchronised"))
            assert "\n" not in reading.detail
            if reading.problem is None and format != "json":
                assert all(map(math.isfinite, reading.frame[:5]))
        assert all(line.isprintable() for line in decoder.describe()[:8])
    assert {None, "malformed"} <= problems
