"""The operating point, the standing events and the quality of a unit's newest estimate."""

import json
import time
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from rotorwatch import load_unit
from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service import latest
from rotorwatch.runtime.service.latest import KINDS, Quality
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.service.site_file import ServiceSettings
from tests.conftest import KUNDUR
from tests.support.steady_gain import uncertified


@pytest.fixture
def estimator():
    design = uncertified(load_unit(KUNDUR / "unit.toml"))
    return SiteEstimator(Site.of_designs([design], ServiceSettings(clock="stream", wait=0)))


def feed(estimator, frames):
    """Gives the events that were reported."""
    payloads = [encode_frame(frame) for frame in frames.tolist()]
    return [event for payload in payloads for event in estimator.events_after(estimator.receive(0, payload, 0))]


def test_the_point_is_the_power_of_the_last_measured_frame(estimator, frames):
    assert estimator.review(0).point is None
    frames[59, V_MAG] *= 1.5  # a spike
    feed(estimator, frames[:60])
    point, last = estimator.review(0).point, frames[58]
    machine = estimator.site.designs[0].unit.machine
    power = 3e-3 * last[V_MAG] * last[I_MAG] * np.exp(1j * np.radians(last[V_ANG] - last[I_ANG]))
    assert point.time == pytest.approx(last[TIME], abs=1e-3, rel=0) and point.rated_mva == machine.rated_mva
    assert (point.p_mw, point.q_mvar) == pytest.approx((power.real, power.imag), rel=1e-5)
    assert point.v_pu == pytest.approx(last[V_MAG] * 3**0.5 / machine.rated_kv, rel=1e-5)


@pytest.mark.parametrize("condition", ["stale", "standstill"])
def test_the_point_does_not_outlast_the_estimates(estimator, frames, condition):
    feed(estimator, frames[:60])
    assert estimator.review(0).point
    frames[:, [V_MAG, I_MAG]] = 0
    feed(estimator, frames[60 : 120 if condition == "standstill" else 60])
    health = [estimator.review(0) for _ in range(1 if condition == "standstill" else 3)][-1]
    assert (health.condition, health.point) == (condition, None)


def test_health_has_the_events_that_stand(estimator, frames):
    seen = []
    for position in range(len(frames)):
        for event in feed(estimator, frames[position : position + 1]):
            record = msgspec.json.decode(msgspec.json.encode(estimator.review(0)), type=Health)
            standing = {each["id"]: each.keys() for each in record.events}
            assert standing.get(event.id) == (json.loads(event.as_json()).keys() if event.end is None else None)
            seen.append((event.kind, event.end is None))
            reading, kind = estimator.latest.reading(0, record), KINDS.index(event.kind)
            assert (reading.standing[kind], reading.raised[kind]) == (event.end is None, seen.count((event.kind, True)))
    assert {("disturbance", True), ("disturbance", False)} <= set(seen)


def read(estimator, clock="stream", warnings=()):
    return estimator.latest.reading(0, Health(name="g", clock=clock, warnings=dict.fromkeys(warnings, "")))


def test_quality_falls_as_a_gap_grows(estimator, frames):
    assert read(estimator).quality == Quality.BAD
    feed(estimator, frames[:60])
    qualities = [read(estimator).quality]
    for gap in (0.1, 0.4, 5):
        estimator.events_after(estimator.engine.advance(frames[59, TIME] + gap))
        qualities.append(read(estimator).quality)
    assert qualities == [Quality.GOOD, Quality.GOOD, Quality.DOUBTFUL, Quality.BAD]


def test_quality_is_doubtful_where_the_bands_may_not_hold(estimator, frames):
    feed(estimator, frames[:60])
    assert read(estimator, warnings=["recording"]).quality == Quality.GOOD
    assert read(estimator, warnings=["data"]).quality == Quality.DOUBTFUL
    frames[:, I_MAG] *= np.linspace(0.8, 6, len(frames)).clip(1)
    feed(estimator, frames[60:])
    assert not read(estimator).estimate.in_region and read(estimator).quality == Quality.DOUBTFUL


def test_an_estimate_ages_while_the_service_does_nothing(estimator, frames, monkeypatch):
    feed(estimator, frames[:60])
    monkeypatch.setattr(latest, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 3))
    reading = read(estimator)
    assert (reading.quality, reading.point) == (Quality.BAD, None) and reading.age_s >= 3
    assert np.isnan(reading.estimate[:8]).all()


def test_on_the_wall_clock_a_frame_that_waited_is_as_old_as_its_stamp(estimator, frames):
    frames[:, TIME] = round(time.time()) - 10 + np.arange(len(frames)) / 60
    feed(estimator, frames[:60])
    reading = read(estimator, "wall")
    assert reading.quality == Quality.BAD and reading.age_s > 8
