"""What the page reads of the services' messages. Anyone on the broker may have written them, in any release."""

from itertools import islice
from typing import Annotated, TypeVar

import msgspec
import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.devices.wire.json_tables import MAX_TABLE_BYTES

LARGEST_RECORD = 1 << 20  # a separation lists its units
LONGEST_TEXT, LONGEST_CODE, MOST_KEYS, MOST_EVENTS = 600, 40, 20, 20
LATEST_TIME = 1e12

STATES = ("load_angle_deg", "speed_pu", "tm_pu", "efd_pu", "eq1_pu", "ed1_pu")
BANDS = ("delta_band_deg", "speed_band_pu")  # of the first states
COLUMNS = ("time", *STATES, *BANDS, "in_region", "measured")

T = TypeVar("T")
Time = Annotated[float, msgspec.Meta(gt=-LATEST_TIME, lt=LATEST_TIME)]
Code = Annotated[str, msgspec.Meta(max_length=LONGEST_CODE)]
Name = Annotated[str, msgspec.Meta(max_length=120)]


class UnusableError(Exception):
    """Its text is the reason under which the message is counted."""


class Status(msgspec.Struct):
    state: Code


class Point(msgspec.Struct):
    time: Time
    p_mw: float | None
    q_mvar: float | None
    v_pu: float | None
    rated_mva: float | None = None


class Event(msgspec.Struct):
    id: Name
    kind: Code
    start: Time
    end: Time | None
    text: str
    groups: list[list[str]] = []


class Health(msgspec.Struct):
    condition: Code
    clock: Code
    packets: dict[Code, float] = {}
    rejections: dict[Code, float] = {}
    restarts: float = 0
    unsent: float = 0
    arrival_probability: float | None = None
    delay_s: float | None = None
    clock_offset_s: float | None = None
    warnings: dict[Code, str] = {}
    time: Time | None = None
    valid_s: float | None = None
    service: str | None = None
    fleet: Name | None = None
    point: Point | None = None
    events: list[Event] | None = None  # None from a release that does not list them

    def __post_init__(self) -> None:
        self.packets = dict(islice(self.packets.items(), MOST_KEYS))
        self.rejections = dict(islice(self.rejections.items(), MOST_KEYS))
        self.warnings = {code: text[:LONGEST_TEXT] for code, text in islice(self.warnings.items(), MOST_KEYS)}
        self.service = self.service and self.service[:LONGEST_TEXT]


_FIELDS = [("time", Time), *((key, float | None) for key in STATES + BANDS), ("in_region", bool), ("status", str)]
_Estimate = msgspec.defstruct("_Estimate", _FIELDS, gc=False)
_Table = msgspec.defstruct(
    "_Table",
    [("unit", list[str]), *((key, list[kind]) for key, kind in _FIELDS)],  # type: ignore[valid-type]
    gc=False,
)


def decode(payload: bytes, kind: type[T], largest: int = LARGEST_RECORD) -> T:
    if len(payload) > largest:
        raise UnusableError("too large")
    try:
        return msgspec.json.decode(payload, type=kind)
    except msgspec.ValidationError:
        raise UnusableError("wrong keys or values") from None
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise UnusableError("not JSON") from None


def decode_estimate(payload: bytes) -> tuple[float | None, ...]:
    """A row of COLUMNS."""
    *numbers, status = msgspec.structs.astuple(decode(payload, _Estimate))
    return *numbers, status == "measured"


def decode_table(payload: bytes) -> tuple[list[str], Array]:
    """The unit of each row, and the rows of COLUMNS."""
    names, *columns, statuses = msgspec.structs.astuple(decode(payload, _Table, MAX_TABLE_BYTES))
    if any(len(column) != len(names) for column in (*columns, statuses)):
        raise UnusableError("columns of unequal length")
    return names, np.array([*columns, [status == "measured" for status in statuses]], float).T
