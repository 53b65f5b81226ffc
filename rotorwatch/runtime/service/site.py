"""A site as it is served: the connections, the units that each one feeds, and a worker's share of them."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from rotorwatch.devices.machines.unit import Unit, is_valid_name
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import Decoder
from rotorwatch.devices.wire.decoders import make_decoder
from rotorwatch.devices.wire.json_tables import TableCodec
from rotorwatch.devices.wire.raw import LAYOUTS
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.service.site_file import (
    MAX_MODBUS_NUMBER,
    ConnectionSettings,
    OutputSettings,
    ServiceSettings,
    SiteFile,
)
from rotorwatch.runtime.transport.addresses import parse_url
from rotorwatch.runtime.transport.broker import BrokerSettings, input_topic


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
    file, load = convert(read_toml(path), SiteFile, path), cache(load_design)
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


def _numbered(file: SiteFile) -> SiteFile:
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


def _site(file: SiteFile, designs: Sequence[FilterDesign], worker: Worker, foreign: list[str]) -> Site:
    fleet, names = None, [design.unit.name for design in designs]
    if (name := file.service.fleet) is not None:
        if not is_valid_name(name) or name in names:
            raise InputError("service.fleet must be a printable name that no unit has")
        readers = [index for index, unit in enumerate(file.unit) if unit.connection is None]
        label = name if worker.total == 1 else f"{name}.{worker.number}"
        fleet = Fleet(name, label, TableCodec(names, readers, foreign))
    numbers = [unit.modbus_number or position for position, unit in enumerate(file.unit, 1)]
    return Site(designs, _connections(file, designs), file.service, file.output, fleet, file.findings, numbers)


def _share(file: SiteFile, designs: Sequence[FilterDesign], worker: Worker) -> Site:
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


def _connections(file: SiteFile, designs: Sequence[FilterDesign]) -> list[Connection]:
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
