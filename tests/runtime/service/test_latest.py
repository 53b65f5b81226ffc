"""The operating point and the standing events in a unit's health."""

import json

import msgspec
import numpy as np
import pytest

from rotorwatch import load_unit
from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service.site import ServiceSettings, Site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from tests.conftest import KUNDUR
from tests.support.steady_gain import uncertified


@pytest.fixture
def estimator():
    design = uncertified(load_unit(KUNDUR / "unit.toml"))
    return SiteEstimator(Site.of_designs([design], ServiceSettings(clock="stream", wait=0)))


def feed(estimator, frames, now=0.0):
    """Gives the events that were reported."""
    payloads = [encode_frame(frame) for frame in frames.tolist()]
    return [event for payload in payloads for event in estimator.events_after(estimator.receive(0, payload, 0), now)]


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
    assert {("disturbance", True), ("disturbance", False)} <= set(seen)
