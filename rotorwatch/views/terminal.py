"""What `rotorwatch watch` hears and draws. Anyone on the broker may have written what it hears."""

import asyncio
import time
from dataclasses import dataclass
from urllib.parse import unquote

import aiomqtt
import msgspec
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service.logs import printable
from rotorwatch.runtime.transport.broker import BrokerAccess, output_topic
from rotorwatch.runtime.transport.mqtt_client import LONGEST_RETRY_S
from rotorwatch.runtime.transport.mqtt_errors import RefusedError

MOST_UNITS, LARGEST_PAYLOAD = 1000, 16384
SILENT_S = 5.0
ONCE_S = 2.5  # long enough for two health records
REDRAW_S, PLAIN_S = 0.5, 2.0

COLUMNS = ("unit", "state", "age", "load angle", "speed", "Tm", "Efd", "arrived", "delay")
STYLES = {"tracking": "green", "off line": "cyan", "standstill": "cyan", "online": "yellow", "waiting": "yellow"}


class _Status(msgspec.Struct):
    state: str


class _Estimate(msgspec.Struct):
    load_angle_deg: float | None
    speed_pu: float | None
    tm_pu: float | None
    efd_pu: float | None
    in_region: bool = True


LEAVES: dict[str, type] = {"status": _Status, "health": Health, "estimate": _Estimate}


def _number(value: float | None, form: str, scale: float = 1) -> str:
    return form.format(value * scale) if value is not None and abs(value) < 1e6 else "-"


@dataclass
class _Unit:
    status: _Status | None = None
    health: Health | None = None
    estimate: _Estimate | None = None
    # A retained message may be of any age, so it sets neither time.
    heard_at: float | None = None
    estimate_at: float | None = None
    unreadable: int = 0

    def describe(self, connected: bool, status: _Status | None) -> tuple[list[str], list[str]]:
        """The cells after the name, and the notes. Old numbers are left out, lest they pass for live ones."""
        now = time.monotonic()
        age = None if self.heard_at is None else now - self.heard_at
        health = estimate = None
        if not connected:
            state = "unknown"
        elif (status and status.state == "offline") or (self.health and self.health.condition == "stopped"):
            state = "service down"
        elif age is None or age > ((self.health and self.health.valid_s) or SILENT_S):
            state = "silent"
        else:
            health = self.health
            state = health.condition.replace("_", " ") if health else "online"
            estimate = self.estimate if self.estimate_at and now - self.estimate_at < SILENT_S else None
        outside = estimate and estimate.speed_pu is not None and not estimate.in_region
        notes = ["outside the certified region"] if outside else []
        if health:
            counts = {"rejected": sum(health.rejections.values()), "restarts": health.restarts, "unsent": health.unsent}
            if any(counts.values()):
                notes.append(", ".join(f"{count} {name}" for name, count in counts.items() if count))
            notes += [printable(warning[:300]) for warning in list(health.warnings.values())[:8]]
        if self.unreadable:
            notes.append(f"{self.unreadable} unreadable messages")
        cells = [
            state,
            _number(age, "{:.0f} s"),
            _number(estimate.load_angle_deg if estimate else None, "{:.2f}°"),
            _number(estimate.speed_pu if estimate else None, "{:.5f}"),
            _number(estimate.tm_pu if estimate else None, "{:.3f}"),
            _number(estimate.efd_pu if estimate else None, "{:.3f}"),
            _number(health.arrival_probability if health else None, "{:.0f} %", 100),
            _number(health.delay_s if health else None, "{:.0f} ms", 1000),
        ]
        return cells, notes


class Board:
    def __init__(self, broker: BrokerAccess, names: list[str]) -> None:
        self.broker, self.names = broker, set(names)
        self.units = {name: _Unit() for name in names}
        self.problem: str | None = "connecting"
        self._has_connected = False

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        parts = topic.split("/")
        if len(parts) != 3 or parts[0] != "rotorwatch" or parts[2] not in LEAVES:
            return
        name, leaf = unquote(parts[1])[:100], parts[2]
        if self.names and name not in self.names and not any(self._fleet_of(shown) == name for shown in self.names):
            return
        if not payload:  # someone cleared a retained message
            return
        unit = self.units[name] = self.units.pop(name) if name in self.units else _Unit()
        if len(self.units) > MOST_UNITS and not self.names:
            del self.units[next(iter(self.units))]  # the one heard longest ago
        try:
            record: object = msgspec.json.decode(payload[:LARGEST_PAYLOAD], type=LEAVES[leaf])
        except (ValueError, msgspec.DecodeError, RecursionError):
            unit.unreadable += 1
            return
        setattr(unit, leaf, record)
        if not retained and leaf != "status":
            unit.heard_at = time.monotonic()
            if leaf == "estimate":
                unit.estimate_at = unit.heard_at

    async def show(self, once: bool) -> None:
        console = Console()
        listening = asyncio.create_task(self._listen(once))

        async def pause(seconds: float) -> None:
            if (await asyncio.wait([listening], timeout=seconds))[0]:
                listening.result()

        try:
            if once:
                while not self._has_connected:
                    await pause(0.05)
                await pause(ONCE_S)
                if not any(unit.status or unit.health or unit.estimate for unit in self.units.values()):
                    raise RotorwatchError(
                        f"heard of no unit at {self.broker}; check the names, and that this user may read rotorwatch/#"
                    )
                if console.is_terminal:
                    console.print(self.table())
                else:
                    print(self.lines())
            elif console.is_terminal and not console.is_dumb_terminal:
                with Live(console=console, auto_refresh=False) as live:
                    while True:
                        live.update(self.table(), refresh=True)
                        await pause(REDRAW_S)
            else:
                while True:
                    await pause(PLAIN_S)
                    print(self.lines(), flush=True)
        finally:
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)

    def table(self) -> Group:
        table, notes = Table(box=None, pad_edge=False, padding=(0, 1), collapse_padding=True), list[Text]()
        for index, column in enumerate(COLUMNS):
            # Only the name gives way in a narrow terminal.
            table.add_column(column, justify="right" if index > 1 else "left", no_wrap=index > 0, overflow="fold")
        for name, cells, remarks in self._rows():
            table.add_row(Text(name), Text(cells[0], STYLES.get(cells[0], "red")), *map(Text, cells[1:]))
            notes += [Text(f"{name}: {remark}", "yellow") for remark in remarks]
        return Group(Text(self._heading(), "red" if self.problem else "dim"), table, *notes)

    def lines(self) -> str:
        lines = [self._heading()]
        for name, (state, *cells), notes in self._rows():
            known = [f"{column} {cell}" for column, cell in zip(COLUMNS[2:], cells, strict=True) if cell != "-"]
            lines.append("; ".join([f"{name}: " + ", ".join([state, *known]), *notes]))
        return "\n".join(lines)

    def _heading(self) -> str:
        state = self.problem or ("connected" if self.units else "connected; no service heard yet")
        return printable(f"{time.strftime('%H:%M:%S')} broker {self.broker}: {state}")

    def _rows(self) -> list[tuple[str, list[str], list[str]]]:
        rows = []
        for name in sorted(self.names or self.units):
            service = self.units.get(self._fleet_of(name) or name, _Unit())  # a fleet's units have no status
            rows.append((printable(name), *self.units[name].describe(not self.problem, service.status)))
        return rows

    def _fleet_of(self, name: str) -> str | None:
        health = self.units[name].health
        return health.fleet if health else None

    async def _listen(self, once: bool) -> None:
        topics = [output_topic(name, "+") for name in self.names] or ["rotorwatch/+/+"]
        while True:
            try:
                async with self.broker.client(receive=self.hear) as client:
                    for topic in topics:
                        await client.require_subscription(topic)
                    if self.names:  # last, so that their retained health has named their fleets
                        await client.subscribe("rotorwatch/+/status")
                    self.problem = None
                    self._has_connected = True
                    raise await asyncio.shield(client.lost)
            except aiomqtt.MqttError as error:
                if once or (isinstance(error, RefusedError) and not self._has_connected):
                    raise RotorwatchError(f"broker {self.broker}: {error}") from None
                self.problem = f"{error}; retrying"
            await asyncio.sleep(LONGEST_RETRY_S)
