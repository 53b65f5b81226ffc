import json
import math
import re
import socket
import struct
from contextlib import ExitStack

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import Estimator, Frame, InputError
from rotorwatch.devices.frames import TIME, as_estimates
from rotorwatch.devices.wire import c37118, raw, villas
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoders import make_decoder
from rotorwatch.devices.wire.encoders import CHANNELS, channel_values
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.service.site import Site, load_site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.service.site_file import ServiceSettings
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.support.recordings import ROOT
from tests.support.servers import listening, wait_until

SITE = re.search(r"```toml\n(.*?)```", (ROOT / "docs/reference/simulators.md").read_text(), re.DOTALL)[1]
STAMP = 1700000000.02


@pytest.mark.parametrize(
    ("layout", "header", "hexadecimal", "sample"),
    [
        ("gtnet", True, "0000002a 6553f100 01312d00 3f800000 3f000000", villas.Sample(STAMP, (1.0, 0.5), 42)),
        ("typhoon", False, "000000000000f03f 000000000000e03f", villas.Sample(math.nan, (1.0, 0.5))),
        (
            "opal",
            False,
            "0100 2a000000 1000 000000000000f03f 000000000000e03f",
            villas.Sample(math.nan, (1.0, 0.5), 42, source=1),
        ),
    ],
)
def test_the_published_layouts_both_ways(layout, header, hexadecimal, sample):
    assert repr(raw.decode(layout, bytes.fromhex(hexadecimal), header)) == repr(sample)
    assert raw.encode(layout, sample, header) == bytes.fromhex(hexadecimal)


@given(st.sampled_from(raw.LAYOUTS), st.booleans(), st.binary(max_size=64))
def test_any_datagram_is_read_or_counted(layout, header, payload):
    channels = Channels(header=True) if header and layout != "opal" else Channels(time=0)
    assert len(make_decoder(layout, [channels]).decode(payload)) == 1


def test_a_layout_without_a_time_is_refused():
    with pytest.raises(InputError, match=r"channels\.header"):
        make_decoder("typhoon", [Channels()])


def fresh(design, frames):
    estimator = Estimator(design, wait=0)
    return [estimate for frame in frames for estimate in estimator.push(Frame(*frame[:5]))]


@pytest.mark.parametrize("clock", ["lockstep", "stream"])
@pytest.mark.parametrize(("layout", "timing"), [("gtnet", "header = true"), ("typhoon", "time = 4"), ("opal", "")])
def test_a_restarted_simulation_starts_a_clean_run(design, frames, tmp_path, clock, layout, timing):
    site = SITE.split("[[output]]")[0].replace("gtnet", layout).replace("header = true", timing)
    (tmp_path / "site.toml").write_text(site.replace("lockstep", clock).replace("[service]", "[service]\nwait = 0"))
    estimator, frames = SiteEstimator(load_site(tmp_path / "site.toml", lambda _: design)[0]), frames[280:400]
    frames[:, TIME] = [k / 60 for k in range(len(frames))]
    samples = [villas.Sample(frame[TIME], (*frame[1:5], frame[TIME]), k) for k, frame in enumerate(frames)]
    payloads = [raw.encode(layout, sample, "header" in timing) for sample in samples]
    first, second = ([e for p in payloads for e in as_estimates(estimator.receive(0, p, 0))] for _ in range(2))
    assert [e.delta_deg for e in first] == pytest.approx([e.delta_deg for e in fresh(design, frames)], abs=1e-4)
    assert second[-len(first) :] == first
    # Without a counter, the stream clock ends the old run with stale rows.
    assert (len(second) == len(first)) == (clock == "lockstep" or layout != "typhoon")


def test_ticks_give_the_estimates_of_a_clock(design, frames):
    site = SiteEstimator(Site.of_designs([design], ServiceSettings(clock="lockstep")))
    estimator, expected, got = Estimator(design, wait=0), [], []
    for k, frame in enumerate(frames[:100]):
        arrived = [frames[j] for j in range(k + 1) if j + 3 * (j % 4 == 1) == k and j % 7 != 3]
        for packet in arrived:
            expected += estimator.push(Frame(*packet), frame[TIME])
        expected += estimator.advance(frame[TIME] + 0.002)
        payload = b",".join([*(encode_frame(packet.tolist()) for packet in arrived), b'{"time": %r}' % frame.item(0)])
        got += as_estimates(site.receive(0, b"[%s]" % payload, 0))
        assert len(got) == k + 1
    assert got == expected and {estimate.status for estimate in got} == {"measured", "predicted"}


def test_the_documented_site_answers_every_sample_and_feeds_the_other_outputs(
    design, design_file, frames, processes, tmp_path
):
    port, pmu_port, frames = free_port(), free_port(), frames[280:330]
    with ExitStack() as stack:
        simulator, sink = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        sink.bind(("127.0.0.1", 0))
        site = SITE.replace("12000", str(port)).replace("design.json", str(design_file("kundur-g3")))
        site += f'[[output]]\nformat = "villas-json"\nurl = "udp://127.0.0.1:{sink.getsockname()[1]}"\n'
        site += f'[[output]]\nformat = "c37118"\nurl = "tcp-listen://:{pmu_port}"\nidcode = 9\n'
        (tmp_path / "site.toml").write_text(site)
        processes.start("run", tmp_path / "site.toml")
        wait_until(lambda: listening(pmu_port))
        concentrator, splitter = stack.enter_context(socket.create_connection(("127.0.0.1", pmu_port), 30)), Splitter()
        concentrator.sendall(c37118.encode_command(9, c37118.Command.DATA_ON) + c37118.encode_command(9, 5))
        configuration = c37118.decode_configuration(c37118.decode_envelope(concentrator.recv(4096)))
        simulator.settimeout(30)
        sink.settimeout(30)
        simulator.sendto(b"junk", ("127.0.0.1", port))
        assert raw.decode("gtnet", simulator.recv(999), True).values[CHANNELS.index("status")] == 3
        assert json.loads(sink.recv(999))[0]["data"][CHANNELS.index("status")] == 3
        for k, (frame, estimate) in enumerate(zip(frames, fresh(design, frames), strict=True)):
            head = struct.pack(">3I", k, *villas.split_time(frame[TIME]))
            simulator.sendto(head + struct.pack(">4f", *frame[1:5]), ("127.0.0.1", port))
            answer, (sample,) = raw.decode("gtnet", simulator.recv(999), True), villas.decode_json(sink.recv(999))
            (piece,) = splitter.feed(concentrator.recv(4096))
            data = c37118.decode_data(c37118.decode_envelope(piece), configuration)
            for time, values in (answer[:2], sample[:2], (data.time, data.blocks[0].analogs)):
                assert (time, *values) == pytest.approx((estimate.time, *channel_values(estimate)), abs=2e-4, rel=0)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('reply_to = "rtds"', 'reply_to = "rtsd"', "reply_to"),
        ('reply_to = "rtds"', 'url = "tcp://127.0.0.1:1"', "udp://"),
        ('reply_to = "rtds"', 'topic = "out"', "[broker]"),
        ('reply_to = "rtds"', 'reply_to = "rtds"\nunit = "x"', "kundur-g3"),
        ("[service]", '[service]\nrecord = "x"', "not recorded"),
    ],
)
def test_a_mistake_in_an_output_is_named(cli, design_file, tmp_path, old, new, named):
    (tmp_path / "site.toml").write_text(SITE.replace(old, new).replace("design.json", str(design_file("kundur-g3"))))
    status, _, err = cli("check", tmp_path / "site.toml", "--seconds", 0)
    assert status == 2 and named in err
