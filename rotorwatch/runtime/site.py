"""The site file: the connections, and the units that each one feeds."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from rotorwatch.devices.quantities import Settings
from rotorwatch.devices.unit import MAX_WAIT_S, is_valid_name
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import Decoder
from rotorwatch.devices.wire.decoders import FORMATS, make_decoder
from rotorwatch.devices.wire.encoders import OUTPUT_FORMATS
from rotorwatch.devices.wire.raw import LAYOUTS
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml
from rotorwatch.runtime.addresses import parse_url
from rotorwatch.runtime.broker import BrokerSettings, input_topic
from rotorwatch.runtime.engine import FilterDesign

Clock = Literal["wall", "stream", "lockstep"]
LogFormat = Literal["text", "json"]


class ServiceSettings(Settings, frozen=True, kw_only=True):
    clock: Clock = "wall"
    wait: Annotated[float, msgspec.Meta(ge=0, le=MAX_WAIT_S)] | None = None
    metrics: str | None = None
    record: str | None = None
    record_limit_mb: Annotated[float, msgspec.Meta(ge=1)] | None = None
    log_format: LogFormat = "text"


class ConnectionSettings(Settings, frozen=True, kw_only=True):
    name: str
    format: str
    topic: str | None = None
    url: str | None = None
    idcode: Annotated[int, msgspec.Meta(ge=1, le=65534)] | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise ValueError(f"format {self.format!r:.40} is unknown; use one of {', '.join(FORMATS)}")
        if (self.topic is None) == (self.url is None):
            raise ValueError("give either a topic on the broker or the url of a device")
        if self.url and not self.url.startswith("udp-listen:") and (self.format != "c37118" or self.idcode is None):
            raise ValueError('a tcp:// or udp:// device needs format = "c37118" and its stream\'s idcode')
        levels = (self.topic or "").split("/")
        misplaced = any(len(level) > 1 and {"+", "#"} & set(level) for level in levels) or "#" in levels[:-1]
        if self.topic is not None and (misplaced or not self.topic.isprintable() or levels in ([""], ["$share"])):
            raise ValueError(f"{self.topic!r:.60} is not an MQTT topic")
        if levels[0] == "$share":
            raise ValueError("a shared subscription would split the PMU's stream; use the plain topic")


class OutputSettings(Settings, frozen=True, kw_only=True):
    format: str
    unit: str | None = None
    url: str | None = None
    topic: str | None = None
    reply_to: str | None = None
    header: bool = False
    idcode: Annotated[int, msgspec.Meta(ge=1, le=65534)] = 1

    def __post_init__(self) -> None:
        if self.format not in OUTPUT_FORMATS:
            raise ValueError(f"format {self.format!r:.40} is unknown; use one of {', '.join(OUTPUT_FORMATS)}")
        if [self.url, self.topic, self.reply_to].count(None) != 2:
            raise ValueError("give one of url, topic and reply_to")
        if self.url is not None or self.format == "c37118":
            parse_url(self.url or "", ("tcp-listen", "udp-listen") if self.format == "c37118" else ["udp"])
        if self.topic is not None and not (is_valid_name(self.topic) and {"+", "#"}.isdisjoint(self.topic)):
            raise ValueError(f"{self.topic!r:.60} is not a topic that can be published to")
        if self.header and self.format not in ("gtnet", "typhoon"):
            raise ValueError("header is for the formats gtnet and typhoon; remove it")


class UnitSettings(Settings, frozen=True, kw_only=True):
    design: str
    connection: str | None = None
    channels: Channels = Channels()


class _SiteFile(Settings, frozen=True, kw_only=True):
    broker: BrokerSettings | None = None
    unit: Annotated[list[UnitSettings], msgspec.Meta(min_length=1)]
    service: ServiceSettings = ServiceSettings()
    connection: tuple[ConnectionSettings, ...] = ()
    output: tuple[OutputSettings, ...] = ()


@dataclass(frozen=True)
class Connection:
    """`units` are positions in the site's designs, in the order in which the decoder counts them."""

    settings: ConnectionSettings
    decoder: Decoder
    units: list[int]


@dataclass(frozen=True)
class Site:
    designs: Sequence[FilterDesign]
    connections: list[Connection]
    service: ServiceSettings
    outputs: tuple[OutputSettings, ...] = ()

    def __post_init__(self) -> None:
        names = [design.unit.name for design in self.designs]
        _require_unique(names, "designs are for a unit")
        if self.service.clock == "lockstep" and self.service.record:
            raise InputError("a lockstep run is not recorded, since its simulator can repeat it; remove record")
        listening = [c.settings.name for c in self.connections if (c.settings.url or "").startswith("udp-listen:")]
        for index, output in enumerate(self.outputs):
            if output.unit not in names and (output.unit or (output.format != "json" and len(names) > 1)):
                raise InputError(f"output[{index}].unit: name one of the units, such as {names[0]!r}")
            if output.reply_to is not None and output.reply_to not in listening:
                raise InputError(f"output[{index}].reply_to: name a connection with a udp-listen:// url")

    @property
    def needs_broker(self) -> bool:
        topics = [output.topic for output in self.outputs] + [c.settings.topic for c in self.connections]
        return not self.outputs or any(topics)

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


def load_site(path: Path, load_design: Callable[[Path], FilterDesign]) -> tuple[Site, BrokerSettings | None]:
    """Paths in the file are relative to its folder."""
    file = convert(read_toml(path), _SiteFile, path)
    designs = [load_design(path.parent / unit.design) for unit in file.unit]
    service = file.service
    if service.record:
        service = msgspec.structs.replace(service, record=str(path.parent / service.record))
    try:
        return Site(designs, _connections(file, designs), service, file.output), file.broker
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _connections(file: _SiteFile, designs: Sequence[FilterDesign]) -> list[Connection]:
    names, connections = [settings.name for settings in file.connection], []
    _require_unique(names, "connections are")
    for index, (unit, design) in enumerate(zip(file.unit, designs, strict=True)):
        if unit.connection is None and unit.channels != Channels():
            raise InputError(f"unit[{index}] has channels but no connection; name the one that they are on")
        if unit.connection is None:
            connections.append(_default_connection(design, index))
        elif unit.connection not in names:
            raise InputError(f"unit[{index}].connection: there is no [[connection]] named {unit.connection!r}")
    for settings in file.connection:
        units = [index for index, unit in enumerate(file.unit) if unit.connection == settings.name]
        try:
            if not units:
                raise InputError("no unit uses it; name it in a unit's `connection`, or remove it")
            if settings.format != "json" and not all(designs[index].unit.reads_phasors for index in units):
                raise InputError("the infinite-bus model reads p_pu, which only the json format has")
            decoder = make_decoder(settings.format, [file.unit[index].channels for index in units])
            if settings.format in LAYOUTS:
                decoder.rate = designs[units[0]].unit.pmu.rate  # turns their counters into time
        except InputError as error:
            raise InputError(f"connection {settings.name!r}: {error}") from None
        connections.append(Connection(settings, decoder, units))
    return connections
