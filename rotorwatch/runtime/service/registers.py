"""The Modbus register map. Clients pick by position, so anything new can only go at the end of its list."""

import math
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from rotorwatch.devices.frames import STATUSES
from rotorwatch.errors import InputError
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service.latest import Latest, Reading
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_file import OutputSettings

if TYPE_CHECKING:
    from rotorwatch.runtime.transport.modbus_server import ModbusServer

PYMODBUS_SERIES = "3.16"  # its interface changes from one to the next
IDENTIFIERS, STRIDE = 247, 100
TEST_VALUE = 1234.5678  # its four bytes differ, so it shows any wrong order
NAME_BYTES = 30

CONDITIONS = ("waiting", "tracking", "stale", "rejecting", "off_line", "standstill", "unexcited")
EVENTS = ("misfit", "disturbance", "oscillation", "loss_of_excitation", "pole_slip", "separation")
WARNINGS = (
    *("link", "bursts", "delay", "clock", "region", "data", "misfit", "packets"),
    *("restart", "configuration", "angle_offset", "misread", "recording", "duplicate", "held_up"),
)
_POINT = ("p_mw", "q_mvar", "v_pu")
_STATES = (
    *("load_angle_deg", "delta_deg", "delta_band_deg", "speed_pu", "speed_band_pu"),
    *("eq1_pu", "ed1_pu", "tm_pu", "efd_pu"),
)
BLOCK = np.dtype(
    [
        ("quality", ">u2"),
        ("heartbeat", ">u2"),
        ("age_s", ">f4"),
        *((name, ">u2") for name in ("events", "warnings", "condition", "status")),
        *((name, ">f4") for name in (*_POINT, *_STATES)),
        ("time_s", ">u4"),
        ("time_ms", ">u2"),
        ("in_region", ">u2"),
        *((f"{kind}_count", ">u2") for kind in EVENTS),
        ("test_value", ">f4"),
        ("number", ">u2"),
        ("name", f"S{NAME_BYTES}"),
    ]
)
_NO_TIME = 0xFFFF_FFFF, 0xFFFF


def place(number: int) -> tuple[int, int]:
    """The unit identifier and the first address of the unit with this number."""
    page, position = divmod(number - 1, IDENTIFIERS)
    return position + 1, page * STRIDE


def _bits(flags: Iterable[bool]) -> int:
    return sum(flag << bit for bit, flag in enumerate(flags))


def encode_block(reading: Reading, health: Health, number: int, heartbeat: int) -> bytes:
    estimate, point = reading.estimate, reading.point
    values = (
        reading.quality,
        heartbeat & 0xFFFF,
        reading.age_s,
        _bits(reading.standing),
        _bits(code in health.warnings for code in WARNINGS),
        CONDITIONS.index(health.condition),
        STATUSES.index(estimate.status),
        *(getattr(point, name) if point else math.nan for name in _POINT),
        *(getattr(estimate, name) for name in _STATES),
        *(divmod(round(estimate.time * 1000), 1000) if 0 <= estimate.time < _NO_TIME[0] - 1 else _NO_TIME),
        estimate.in_region,
        *(count & 0xFFFF for count in reading.raised),
        TEST_VALUE,
        number,
        health.name.encode()[:NAME_BYTES].decode(errors="ignore").encode(),
    )
    return np.array(values, BLOCK).tobytes()


class Registers:
    """One output's units. `state` gives the service's health records and its heartbeat."""

    def __init__(
        self, settings: OutputSettings, site: Site, latest: Latest, state: Callable[[], tuple[list[Health], int]]
    ) -> None:
        self._latest, self._state = latest, state
        self._units: dict[int, dict[int, tuple[int, int]]] = {}
        for index, number in site.modbus_units(settings).items():
            identifier, start = place(number)
            self._units.setdefault(identifier, {})[start] = index, number

    def read(self, identifier: int, address: int, count: int) -> bytes:
        """The whole block is made afresh, so one request never mixes two estimates."""
        blocks, offset = self._units[identifier], address % STRIDE
        if address - offset not in blocks or 2 * (offset + count) > BLOCK.itemsize:
            raise IndexError(address)
        (index, number), (healths, heartbeat) = blocks[address - offset], self._state()
        block = encode_block(self._latest.reading(index, healths[index]), healths[index], number, heartbeat)
        return block[2 * offset : 2 * (offset + count)]


def modbus_server_class() -> "type[ModbusServer]":
    """Raises InputError unless the extra is installed."""
    try:
        version = metadata.version("pymodbus")
        if version.startswith(f"{PYMODBUS_SERIES}."):
            from rotorwatch.runtime.transport.modbus_server import ModbusServer

            return ModbusServer
        found = f"and this is {version}"
    except ImportError:
        found = "which is not installed"
    raise InputError(
        f"a modbus output needs pymodbus {PYMODBUS_SERIES}, {found}; "
        "install rotorwatch with its extra, as in: pip install '.[modbus]'"
    )
