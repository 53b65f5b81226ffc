"""The site file: the connections, and the units that each one feeds."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from rotorwatch.devices.machines.unit import MAX_WAIT_S, Unit, is_valid_name
from rotorwatch.devices.quantities import Array, Settings
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import Decoder
from rotorwatch.devices.wire.decoders import FORMATS, make_decoder
from rotorwatch.devices.wire.encoders import OUTPUT_FORMATS
from rotorwatch.devices.wire.json_tables import TableCodec
from rotorwatch.devices.wire.raw import LAYOUTS
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.transport.addresses import Address, parse_url
from rotorwatch.runtime.transport.broker import BrokerSettings, input_topic

Clock = Literal["wall", "stream", "lockstep"]
LogFormat = Literal["text", "json"]
MAX_MODBUS_NUMBER = 65535


class ServiceSettings(Settings, frozen=True, kw_only=True):
    clock: Clock = "wall"
    wait: Annotated[float, msgspec.Meta(ge=0, le=MAX_WAIT_S)] | None = None
    metrics: str | None = None
    record: str | None = None
    record_limit_mb: Annotated[float, msgspec.Meta(ge=1)] | None = None
    log_format: LogFormat = "text"
    fleet: str | None = None


class ConnectionSettings(Settings, frozen=True, kw_only=True):
    name: str
    format: str
    topic: str | None = None
    url: str | None = None
    idcode: Annotated[int, msgspec.Meta(ge=1, le=65534)] | None = None
    data_url: str | None = None
    interface: str | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise ValueError(f"format {self.format!r:.40} is unknown; use one of {', '.join(FORMATS)}")
        if (self.topic is None) == (self.url is None):
            raise ValueError("give either a topic on the broker or the url of a device")
        if self.url is not None:
            parse_url(self.url, ("tcp", "udp", "udp-listen"))
        if self.asks and (self.format != "c37118" or self.idcode is None):
            raise ValueError('a tcp:// or udp:// device needs format = "c37118" and its stream\'s idcode')
        if self.data_url is not None and not (self.url or "").startswith("tcp:"):
            raise ValueError("data_url is for a device that takes its commands at a tcp:// url")
        self._check_multicast()
        levels = (self.topic or "").split("/")
        misplaced = any(len(level) > 1 and {"+", "#"} & set(level) for level in levels) or "#" in levels[:-1]
        if self.topic is not None and (misplaced or not self.topic.isprintable() or levels in ([""], ["$share"])):
            raise ValueError(f"{self.topic!r:.60} is not an MQTT topic")
        if levels[0] == "$share":
            raise ValueError("a shared subscription would split the PMU's stream; use the plain topic")

    def _check_multicast(self) -> None:
        group = self.port[0] if self.port and self.port[0].is_group else None
        if group and ":" in group.host:
            raise ValueError("multicast is for IPv4 groups only, from 224.0.0.0 to 239.255.255.255")
        if self.interface is not None and not (group and is_valid_name(self.interface)):
            raise ValueError("interface is the address or name on which a udp-listen:// url joins a multicast group")

    @property
    def asks(self) -> bool:
        """Whether the device is sent commands."""
        return self.url is not None and not self.url.startswith("udp-listen:")

    @property
    def port(self) -> tuple[Address, str | None] | None:
        """The address that it listens on, and the interface."""
        url = self.data_url if self.asks else self.url
        return None if url is None else (parse_url(url, ["udp-listen"]), self.interface)


class OutputSettings(Settings, frozen=True, kw_only=True):
    format: str
    unit: str | None = None
    url: str | None = None
    topic: str | None = None
    reply_to: str | None = None
    header: bool = False
    events: bool = False
    idcode: Annotated[int, msgspec.Meta(ge=1, le=65534)] = 1

    def __post_init__(self) -> None:
        if self.format not in (formats := (*OUTPUT_FORMATS, "modbus")):
            raise ValueError(f"format {self.format!r:.40} is unknown; use one of {', '.join(formats)}")
        if [self.url, self.topic, self.reply_to].count(None) != 2:
            raise ValueError("give one of url, topic and reply_to")
        listens = {"c37118": ["tcp-listen", "udp-listen"], "modbus": ["tcp-listen"]}.get(self.format)
        if self.url is not None or listens:
            parse_url(self.url or "", listens or ["udp"])
        if self.is_polled and self.idcode != 1:
            raise ValueError("idcode is for c37118; set a unit's Modbus identifier with its modbus_number")
        if self.topic is not None and not (is_valid_name(self.topic) and {"+", "#"}.isdisjoint(self.topic)):
            raise ValueError(f"{self.topic!r:.60} is not a topic that can be published to")
        if self.events and (self.format != "json" or self.reply_to):
            raise ValueError('an output of events needs format = "json", and a url or a topic')
        if self.header and self.format not in ("gtnet", "typhoon"):
            raise ValueError("header is for the formats gtnet and typhoon; remove it")

    @property
    def is_polled(self) -> bool:
        """Whether clients ask it for the newest estimate, in place of being sent each one."""
        return self.format == "modbus"


class UnitSettings(Settings, frozen=True, kw_only=True):
    design: str
    name: str | None = None
    connection: str | None = None
    channels: Channels = Channels()
    modbus_number: Annotated[int, msgspec.Meta(ge=1, le=MAX_MODBUS_NUMBER)] | None = None


class _SiteFile(Settings, frozen=True, kw_only=True):
    broker: BrokerSettings | None = None
    unit: Annotated[list[UnitSettings], msgspec.Meta(min_length=1)]
    service: ServiceSettings = ServiceSettings()
    connection: tuple[ConnectionSettings, ...] = ()
    output: tuple[OutputSettings, ...] = ()
    findings: FindingSettings = FindingSettings()

    def __post_init__(self) -> None:
        self.findings.require_within("separation_deg", 90, 720, "degrees between groups of units")


@dataclass(frozen=True)
class Connection:
    """`units` are positions in the site's designs, in the order in which the decoder counts them."""

    settings: ConnectionSettings
    decoder: Decoder
    units: list[int]


class Worker(NamedTuple):
    """One of `total` processes that share a site, numbered from 1."""

    number: int = 1
    total: int = 1

    @classmethod
    def parse(cls, text: str) -> "Worker":
        share = re.fullmatch(r"(\d{1,4})/(\d{1,4})", text)
        if not (share and 1 <= int(share[1]) <= int(share[2])):
            raise InputError(f"--worker is {text!r}; give I/N with I from 1 to N, such as 1/2")
        return cls(int(share[1]), int(share[2]))

    def owns(self, name: str) -> bool:
        # By name, so that adding or moving other units does not hand this one to another worker.
        return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) % self.total == self.number - 1


class NamedDesign(NamedTuple):
    unit: Unit
    gain: Array
    schedule: Array | None = None


@dataclass(frozen=True)
class Fleet:
    """`label` is this worker's name on the broker."""

    name: str
    label: str
    codec: TableCodec


@dataclass(frozen=True)
class Site:
    designs: Sequence[FilterDesign]
    connections: list[Connection]
    service: ServiceSettings
    outputs: tuple[OutputSettings, ...] = ()
    fleet: Fleet | None = None
    findings: FindingSettings = FindingSettings()  # noqa: RUF009 (it is frozen)
    modbus_numbers: Sequence[int] = ()  # of the designs; by default they count from 1

    def __post_init__(self) -> None:
        names = [design.unit.name for design in self.designs]
        _require_unique(names, "designs are for a unit")
        if self.service.clock == "lockstep" and self.service.record:
            raise InputError("a lockstep run is not recorded, since its simulator can repeat it; remove record")
        if self.fleet and self.service.clock == "lockstep":
            raise InputError("a fleet cannot run in lockstep; use the stream clock")
        listening = [c.settings.name for c in self.connections if c.settings.url and not c.settings.asks]
        for index, output in enumerate(self.outputs):
            if output.unit not in names and (
                output.unit or (output.format not in ("json", "modbus") and len(names) > 1)
            ):
                raise InputError(f"output[{index}].unit: name one of the units, such as {names[0]!r}")
            if output.reply_to is not None and output.reply_to not in listening:
                raise InputError(f"output[{index}].reply_to: name a connection with a udp-listen:// url")

    @property
    def needs_broker(self) -> bool:
        topics = [output.topic for output in self.outputs] + [c.settings.topic for c in self.connections]
        return not self.outputs or any(topics) or self.fleet is not None

    def modbus_units(self, output: OutputSettings) -> dict[int, int]:
        """The number of each unit that the output serves, by its position in the designs."""
        numbers = enumerate(self.modbus_numbers or range(1, len(self.designs) + 1))
        return {index: number for index, number in numbers if output.unit in (None, self.designs[index].unit.name)}

    @classmethod
    def of_designs(cls, designs: Sequence[FilterDesign], service: ServiceSettings) -> "Site":
        """Each unit reads our own JSON on its own topic."""
        return cls(designs, [_default_connection(design, index) for index, design in enumerate(designs)], service)


def _default_connection(design: FilterDesign, index: int) -> Connection:
    settings = ConnectionSettings(name=design.unit.name, format="json", topic=input_topic(design.unit.name))
    return Connection(settings, make_decoder("json", [Channels()]), [index])


def _require_unique(names: list[str], what: str) -> None:
    for name, copies in Counter(names).most_common(1):
        if copies > 1:
            raise InputError(f"{copies} {what} named {name!r}; give each its own name")


def load_site(
    path: Path, load_design: Callable[[Path], FilterDesign], worker: Worker | None = None
) -> tuple[Site, BrokerSettings | None]:
    """The whole site, or one worker's share of it. Paths in the file are relative to its folder."""
    file, load = convert(read_toml(path), _SiteFile, path), cache(load_design)
    designs = [load(path.parent / unit.design) for unit in file.unit]
    if file.service.record:
        file = replace(file, service=replace(file.service, record=str(path.parent / file.service.record)))
    try:
        designs = [_renamed(design, unit.name) for unit, design in zip(file.unit, designs, strict=True)]
        _check_together(file.findings.together or (), designs)
        file = _numbered(file) if any(output.is_polled for output in file.output) else file
        site = _site(file, designs, Worker(), [])  # every worker checks all of it
        return _share(file, designs, worker) if worker and worker.total > 1 else site, file.broker
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _numbered(file: _SiteFile) -> _SiteFile:
    """Done before the units are shared out, so that a unit's number does not depend on the workers."""
    units = [replace(unit, modbus_number=unit.modbus_number or number) for number, unit in enumerate(file.unit, 1)]
    if len(units) > MAX_MODBUS_NUMBER:
        raise InputError(f"a modbus output can serve up to {MAX_MODBUS_NUMBER} units; split the site")
    for number, copies in Counter(unit.modbus_number for unit in units).most_common(1):
        if copies > 1:
            raise InputError(
                f"{copies} units have the Modbus number {number}; give each its own modbus_number, "
                "since one without takes its position in the file"
            )
    return replace(file, unit=units)


def _check_together(areas: Sequence[Sequence[str]], designs: Sequence[FilterDesign]) -> None:
    units = {design.unit.name: design.unit for design in designs}
    for name, copies in Counter(name for area in areas for name in area).items():
        if name not in units or not units[name].reads_phasors:
            raise InputError(f"findings.together: {name!r:.60} is not a unit of this site that reads phasors")
        if copies > 1:
            raise InputError(f"findings.together: {name!r} is listed {copies} times; a unit is in one grid only")
    for area in areas:
        if len(area) < 2 or len({units[name].machine.frequency_hz for name in area}) > 1:
            raise InputError("findings.together: each list needs two or more units, of one nominal frequency")


def _renamed(design: FilterDesign, name: str | None) -> FilterDesign:
    if name is not None and not is_valid_name(name):
        raise InputError(f"the name {name!r:.60} must have 1 to 100 printable characters")
    return (
        design
        if name is None
        else NamedDesign(replace(design.unit, name=name), design.gain, getattr(design, "schedule", None))
    )


def _site(file: _SiteFile, designs: Sequence[FilterDesign], worker: Worker, foreign: list[str]) -> Site:
    fleet, names = None, [design.unit.name for design in designs]
    if (name := file.service.fleet) is not None:
        if not is_valid_name(name) or name in names:
            raise InputError("service.fleet must be a printable name that no unit has")
        readers = [index for index, unit in enumerate(file.unit) if unit.connection is None]
        label = name if worker.total == 1 else f"{name}.{worker.number}"
        fleet = Fleet(name, label, TableCodec(names, readers, foreign))
    numbers = [unit.modbus_number or position for position, unit in enumerate(file.unit, 1)]
    return Site(designs, _connections(file, designs), file.service, file.output, fleet, file.findings, numbers)


def _share(file: _SiteFile, designs: Sequence[FilterDesign], worker: Worker) -> Site:
    """The units on one connection or UDP port stay together, so that it is opened only once."""
    first_on_port = {settings.port: settings.name for settings in reversed(file.connection) if settings.port}
    leaders = {settings.name: first_on_port[settings.port] for settings in file.connection if settings.port}
    kept = {settings.name for settings in file.connection if worker.owns(leaders.get(settings.name, settings.name))}
    pairs = list(zip(file.unit, designs, strict=True))
    ours = [
        (unit, design)
        for unit, design in pairs
        if (unit.connection in kept if unit.connection else worker.owns(design.unit.name))
    ]
    if not ours:
        raise InputError(f"no unit falls to worker {worker.number} of {worker.total}; use fewer workers")
    names = {design.unit.name for _, design in ours}
    file = replace(
        file,
        unit=[unit for unit, _ in ours],
        connection=tuple(connection for connection in file.connection if connection.name in kept),
        output=tuple(
            _on_own_port(out, worker)
            for out in file.output
            if out.unit in {None, *names} and (not out.reply_to or out.reply_to in kept)
        ),
    )
    foreign = [design.unit.name for design in designs if design.unit.name not in names]
    return _site(file, [design for _, design in ours], worker, foreign)


def _on_own_port(output: OutputSettings, worker: Worker) -> OutputSettings:
    """Every worker serves its units over Modbus, so they take consecutive ports."""
    if not output.is_polled or output.unit:
        return output
    _, host, first = parse_url(output.url or "", ["tcp-listen"])
    if first + worker.total - 1 > 65535:
        raise InputError(
            f"{output.url}: {worker.total} workers need as many ports from this one up; choose a lower one"
        )
    host = f"[{host}]" if ":" in host else host
    return replace(output, url=f"tcp-listen://{host}:{first + worker.number - 1}")


def _connections(file: _SiteFile, designs: Sequence[FilterDesign]) -> list[Connection]:
    names, connections = [settings.name for settings in file.connection], []
    _require_unique(names, "connections are")
    sharers = Counter(settings.port for settings in file.connection)
    for index, (unit, design) in enumerate(zip(file.unit, designs, strict=True)):
        if unit.connection is None and unit.channels != Channels():
            raise InputError(f"unit[{index}] has channels but no connection; name the one that they are on")
        if unit.connection is None and not file.service.fleet:
            connections.append(_default_connection(design, index))
        elif unit.connection is not None and unit.connection not in names:
            raise InputError(f"unit[{index}].connection: there is no [[connection]] named {unit.connection!r}")
    for settings in file.connection:
        units = [index for index, unit in enumerate(file.unit) if unit.connection == settings.name]
        try:
            if not units:
                raise InputError("no unit uses it; name it in a unit's `connection`, or remove it")
            if settings.format != "json" and not all(designs[index].unit.reads_phasors for index in units):
                raise InputError("the infinite-bus model reads p_pu, which only the json format has")
            if settings.port and sharers[settings.port] > 1 and settings.format != "c37118":
                raise InputError("only c37118 connections can share a UDP port; give it a port of its own")
            decoder = make_decoder(settings.format, [file.unit[index].channels for index in units])
            decoder.can_ask = settings.asks
            if settings.format in LAYOUTS:
                decoder.rate = designs[units[0]].unit.pmu.rate  # turns their counters into time
        except InputError as error:
            raise InputError(f"connection {settings.name!r}: {error}") from None
        connections.append(Connection(settings, decoder, units))
    return connections
