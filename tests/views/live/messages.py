"""What a service publishes, written by its own encoders."""

import math

import msgspec
import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, Estimate
from rotorwatch.devices.wire.json_packets import encode_estimate
from rotorwatch.devices.wire.json_tables import TableCodec
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.health import Health, Point

ONLINE, OFFLINE = b'{"state": "online"}', b'{"state": "offline"}'


def estimate(time, angle=41.5, status="measured", band=0.4):
    numbers = [math.nan] * 7 if status == "stale" else [10.0, angle, 1.0, 0.9, 0.4, 0.8, 1.9]
    return encode_estimate(Estimate(time, *numbers, status, True, math.nan if status == "stale" else band, 1e-4))


def table(names, time, angle=41.5):
    rows = np.zeros(len(names), ESTIMATE_ROW)
    rows["unit"], rows["time"], rows["load_angle_deg"], rows["speed_pu"] = range(len(names)), time, angle, 1
    return TableCodec(names, [], []).encode(rows)


def event(kind, start, end=None, text="Look at it.", **details):
    return Event(
        id=f"{kind}{start}", unit="g", kind=kind, start=start, end=end, raised=start, text=text, details=details
    )


def health(time, measured=None, events=(), **changes):
    """`measured` is the time of the operating point."""
    point = None if measured is None else Point(time=measured, p_mw=612.3, q_mvar=-45.6, v_pu=1.012, rated_mva=900)
    usual = {"name": "g", "clock": "wall", "condition": "tracking", "time": time, "valid_s": 5, "point": point}
    return msgspec.json.encode(Health(**usual | changes, events=[each.as_dict() for each in events]))
