"""Which configuration reads which frame: CFG-3 beside CFG-2, the change bit, and several streams on a connection."""

import cmath
import math
import random
import tracemalloc
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from rotorwatch.devices.wire import c37118, c37118_fragments
from rotorwatch.devices.wire.c37118 import Block, Configuration, Data, Kind, Phasor, Station
from rotorwatch.devices.wire.c37118_routing import MAX_STREAMS
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import SENDER_MEMORY
from rotorwatch.devices.wire.decoders import make_decoder
from tests.support.wire_tools import fragments, repaired


def layout(idcode=7, angle=0.0, scale=0.25, names=("V1", "I1"), rate=50, **station):
    phasors = Phasor(names[0], False, 0.5), Phasor(names[1], True, scale, angle)
    station = Station(f"G{idcode}", idcode, phasors, float_phasors=False)._replace(**station)
    return Configuration(idcode, (station,), rate)


def cfg2(**changes):
    return c37118.encode_configuration(layout(**changes))


def cfg3(angle=0.5, **changes):
    return c37118.encode_configuration(layout(angle=angle, **changes), Kind.CFG3)


def data(stat=0, amperes=1000, **changes):
    """The current is at 0°, once its offset is taken away."""
    return c37118.encode_data(layout(**changes), Data(1.7e9, (Block(stat, (8000, amperes), 60, 0),)))


def fed(*payloads, units=({},)):
    decoder = make_decoder("c37118", [Channels(**keys) for keys in units])
    return decoder, [reading for payload in payloads for reading in decoder.decode(payload)]


def fates(readings):
    return [(reading.unit, reading.problem or round(reading.frame.i_mag_a)) for reading in readings]


LONG = {"names": ("V1", "Generator 1 stator current")}
CUT = {"names": ("V1", "Generator 1 stat")}
SHORTENED = {"names": ("V1", "G1 I")}


@pytest.mark.parametrize(
    ("configurations", "offset", "warnings"),
    [
        ([cfg2(), cfg3(), cfg2()], 0.5, []),
        ([cfg3(), cfg2(), cfg2()], 0.5, []),
        ([cfg3(**LONG), cfg2(**CUT)], 0.5, []),
        ([cfg2(**SHORTENED), cfg3(**LONG), cfg3(0.2, **LONG), cfg2(**SHORTENED)], 0.2, []),
        ([cfg3(), cfg2(scale=0.3)], 0.5, []),
        ([cfg2(), cfg3(), cfg2(change_count=1)], 0, ["angle_offset"]),
        ([cfg2(), cfg3(), cfg2(**SHORTENED)], 0, ["angle_offset"]),
        ([cfg2(), cfg3(), cfg2(scale=0.3)], 0, ["angle_offset"]),
        ([cfg2(), cfg3(), cfg2(rate=25)], 0, ["angle_offset"]),
        ([cfg2(), cfg3(0), cfg2(change_count=1)], 0, []),
        ([cfg2(), cfg3(), cfg2(change_count=1), cfg3(0.2, change_count=1)], 0.2, []),
        ([cfg2(), *fragments(cfg3(), 3)[:2]], 0, ["angle_offset"]),
        ([cfg2(), *fragments(cfg3(), 3)[::2]], 0, ["angle_offset"]),
        ([cfg2(), cfg3()[:-1] + b"?"], 0, ["angle_offset"]),
        ([cfg3(), fragments(cfg3(), 3)[0]], 0.5, []),
    ],
)
def test_which_configuration_stands(configurations, offset, warnings):
    decoder, readings = fed(*configurations, data())
    assert readings[-1].frame.i_ang_deg == approx(-math.degrees(offset), abs=1e-4)
    assert list(decoder.warnings) == warnings


@pytest.mark.parametrize(
    ("known", "name"), [([cfg2(**SHORTENED)], "G1 I"), ([], CUT["names"][1]), ([], LONG["names"][1])]
)
def test_a_channel_keeps_its_cfg2_name_under_cfg3(known, name):
    third = cfg3(name="Plant north, generator 7", **LONG)
    pmu = "G7" if known else "Plant north, gen"
    assert fates(fed(*known, third, data(), units=[{"pmu": pmu, "current": name}])[1]) == [(0, 1000)]


def test_the_change_bit_warns_until_a_configuration_confirms_the_frames():
    decoder, _ = fed(cfg2(), data())
    for stat in (0x400, 0):
        assert fates(decoder.decode(data(stat) * 2)) == [(0, 1000)] * 2
        assert "IDCODE 7" in decoder.warnings["configuration"]
        assert fates(decoder.decode(data(stat, float_phasors=True))) == [(0, "no_configuration")]
        assert fates(decoder.decode(cfg2(change_count=0) + data(stat))) == [(0, 1000)] and not decoder.warnings


@pytest.mark.parametrize(
    ("truth", "misread"), [({"scale": 0.5}, True), ({"names": ("V2", "I2")}, True), ({"change_count": 1}, False)]
)
def test_frames_that_turn_out_misread_are_owned_up_to_for_a_minute(truth, misread):
    truth |= {"rate": 1}
    decoder, readings = fed(cfg2(rate=1), data(), data(0x400, **truth), cfg2(**truth), data(0x400, **truth))
    assert fates(readings)[-1] == (0, 1000) and list(decoder.warnings) == ["misread"] * misread
    decoder.decode(data(0x400, **truth) * 60)
    assert not decoder.warnings


def test_cfg3_at_the_start_does_not_pass_for_the_announced_change():
    assert list(fed(cfg2(), cfg3(), data(0x400), data())[0].warnings) == ["configuration"]


def test_streams_share_nothing():
    units = [{"pmu": 41}, {"pmu": "G42"}]
    decoder, readings = fed(cfg2(idcode=41), data(idcode=41), data(idcode=42), units=units)
    assert fates(readings) == [(0, 1000), (1, "no_configuration")]
    rest = cfg2(idcode=42), cfg2(idcode=43), data(idcode=42), data(idcode=43), data(0x400, idcode=43)
    assert fates(decoder.decode(b"".join(rest))) == [(1, 1000)] and not decoder.warnings
    assert "stream IDCODE 43: 50 frames/s, read by no unit" in decoder.describe()
    decoder.decode(data(0x400, idcode=42) + cfg2(idcode=41))
    assert "IDCODE 42" in decoder.warnings["configuration"]


def test_relays_that_left_their_pmus_alike_are_told_apart_by_stream_and_never_mixed():
    def relay(idcode, amperes):
        configuration = replace(layout(1), idcode=idcode)
        frame = c37118.encode_data(configuration, Data(1.7e9, (Block(0, (8000, amperes), 60, 0),)))
        return c37118.encode_configuration(configuration), frame

    (first, one), (second, two) = relay(1, 100), relay(2, 200)
    decoder, _ = fed(first, second, one, two, units=[{"pmu": 1}, {"pmu": 2}, {"pmu": "G1"}, {}])
    refused = [(2, "no_channel"), (3, "no_channel")]
    assert fates(decoder.decode(one + two)) == [(0, 100), *refused, (1, 200), *refused]
    decoder.decode(two * SENDER_MEMORY)
    assert fates(decoder.decode(two)) == [(1, 200), (2, 200), (3, 200)]


def test_a_stream_does_not_read_another_that_has_its_pmus_idcode():
    outer = replace(layout(42), idcode=41)
    own = c37118.encode_data(outer, Data(1.7e9, (Block(0, (8000, 100), 60, 0),)))
    _, readings = fed(c37118.encode_configuration(outer), own, data(idcode=42), units=[{"pmu": "G42"}])
    assert fates(readings) == [(0, 100), (0, "no_configuration")]


def test_strangers_cost_bounded_memory_and_displace_no_units_stream():
    decoder, _ = fed(cfg2(), units=[{"pmu": 7}])
    frames = cfg2(idcode=9), fragments(cfg3(idcode=9), 2)[0], data(idcode=9)

    def crowd(first, count):
        for idcode in range(first, first + 3 * count):
            frame = frames[idcode % 3]
            decoder.decode(repaired(frame[:4] + idcode.to_bytes(2) + frame[6:]))
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        full, later = crowd(1000, MAX_STREAMS + 20), crowd(9000, MAX_STREAMS // 2)
    finally:
        tracemalloc.stop()
    assert later < 1.15 * full and sum(line.startswith("stream") for line in decoder.describe()) == MAX_STREAMS
    assert fates(decoder.decode(data())) == [(0, 1000)]


def test_an_endless_series_of_fragments_is_refused(monkeypatch):
    monkeypatch.setattr(c37118_fragments, "MAX_SERIES_BYTES", 40)
    assert "more than 40 bytes" in fed(*fragments(cfg3(), 4))[1][0].detail


@settings(max_examples=40)
@given(st.lists(st.integers(1, 65534), min_size=1, max_size=5, unique=True), st.integers(0, 2**32))
def test_each_unit_gets_every_true_value_however_the_streams_are_mingled(idcodes, seed):
    rng, queues, expected = random.Random(seed), [], {}
    for unit, idcode in enumerate(idcodes):
        form = {"idcode": idcode, "rate": rng.choice([10, 25, 60, 120]), "scale": rng.choice([0.1, 0.25, 1])}
        form |= {"polar": rng.random() < 0.5, "float_frequency": rng.random() < 0.5}
        angle = rng.choice([0, rng.uniform(-3, 3)])
        third = rng.choice([[cfg3(angle, **form)], fragments(cfg3(angle, **form), rng.randint(2, 6))])
        third = [piece for piece in third[:-1] for _ in range(rng.randint(1, 2))] + third[-1:]
        queue = rng.choice([[cfg2(**form), *third], [*third, cfg2(**form)]]) if angle else [cfg2(**form)]
        expected[unit] = [cmath.rect(rng.uniform(500, 3000), rng.uniform(-3, 3)) for _ in range(8)]
        for current in expected[unit]:
            queue += [data(rng.choice([0, 0x400]), current, angle=angle, **form)] + [cfg2(**form)] * rng.randint(0, 1)
        queues.append(queue)
    payloads, turns = [b""], [queue for queue in queues for _ in queue]
    for queue in rng.sample(turns, len(turns)):
        payloads[-1] += queue.pop(0)
        payloads += [b""] * rng.randint(0, 1)
    units = [{"pmu": rng.choice([idcode, f"G{idcode}"])} for idcode in idcodes]
    decoder, readings = fed(*filter(None, payloads), units=units)
    assert not any(reading.problem for reading in readings) and set(decoder.warnings) <= {"configuration"}
    for unit, currents in expected.items():
        frames = [reading.frame for reading in readings if reading.unit == unit]
        assert [cmath.rect(f.i_mag_a, math.radians(f.i_ang_deg)) for f in frames] == approx(currents, abs=1)


@pytest.mark.parametrize("seed", range(5))
def test_damaged_frames_of_other_streams_never_cost_a_unit_a_frame(seed):
    rng, (decoder, _) = random.Random(seed), fed(cfg2(), cfg3(), units=[{"pmu": 7}, {"pmu": 300}])
    other = {"idcode": 300, "name": "other"}
    sound = [cfg2(**other), cfg3(**other), data(**other), data(0x400, **other), *fragments(cfg3(**other), 3)]
    for _ in range(300):
        frame = bytearray(rng.choice(sound))
        for _ in range(rng.choice([0, 0, 1, 3])):
            frame[rng.randrange(6, len(frame))] = rng.choice([0, 1, 255, rng.randrange(256)])
        decoder.decode(repaired(bytes(frame[: rng.choice([None, None, None, rng.randrange(16, len(frame))])])))
        assert decoder.describe() and set(decoder.warnings) <= {"configuration", "angle_offset", "misread"}
        (own,) = (reading.frame for reading in decoder.decode(data(angle=0.5)) if reading.unit == 0)
        assert (own.i_mag_a, own.i_ang_deg) == approx((1000, 0), abs=0.01)
