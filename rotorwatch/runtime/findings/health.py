"""How a unit is doing. The health topic, the metrics, `watch` and `check` all show this one record."""

from typing import Any, Literal

import msgspec

Condition = Literal["waiting", "tracking", "stale", "rejecting", "off_line", "standstill", "unexcited", "stopped"]


class Point(msgspec.Struct, frozen=True, kw_only=True):
    """The operating point at the machine's terminals, from the measured frame at `time`. Power flows out."""

    time: float
    p_mw: float
    q_mvar: float
    v_pu: float
    rated_mva: float


class Health(msgspec.Struct, kw_only=True):
    name: str
    clock: str
    condition: Condition = "waiting"
    connected: bool = False  # to the broker
    packets: dict[str, int] = {}  # since the start, by fate; they add up to all that came
    frames: dict[str, int] = {}  # estimates since the start, by status
    rejections: dict[str, int] = {}  # frames that came and were not used, by reason
    restarts: int = 0  # of the filter, after it lost track
    unsent: int = 0  # estimates that never reached the broker
    # Measured over the last few hundred frames; None until known, and for times on the stream clock.
    arrival_probability: float | None = None
    delay_s: float | None = None  # the 99th percentile
    clock_offset_s: float | None = None  # the median of arrival less stamp
    warnings: dict[str, str] = {}  # a short code, such as `link`, and a sentence with the remedy
    point: Point | None = None  # None while there is no estimate
    events: list[dict[str, Any]] = []  # those that stand, as on the event topic
    # Filled in as the record is published.
    time: float | None = None  # UNIX time on the service's host; None in a last will, which is written in advance
    valid_s: int | None = None  # a newer record is due within this long
    service: str | None = None  # which process wrote it
    fleet: str | None = None  # the name under which the status of this unit's service is found
