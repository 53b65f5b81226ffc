"""The tables of the site file, each with the checks that it needs in itself."""

from typing import Annotated, Literal

import msgspec

from rotorwatch.devices.machines.unit import MAX_WAIT_S, is_valid_name
from rotorwatch.devices.quantities import Settings
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoders import FORMATS
from rotorwatch.devices.wire.encoders import OUTPUT_FORMATS
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.transport.addresses import Address, parse_url
from rotorwatch.runtime.transport.broker import BrokerSettings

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


class SiteFile(Settings, frozen=True, kw_only=True):
    broker: BrokerSettings | None = None
    unit: Annotated[list[UnitSettings], msgspec.Meta(min_length=1)]
    service: ServiceSettings = ServiceSettings()
    connection: tuple[ConnectionSettings, ...] = ()
    output: tuple[OutputSettings, ...] = ()
    findings: FindingSettings = FindingSettings()

    def __post_init__(self) -> None:
        self.findings.require_within("separation_deg", 90, 720, "degrees between groups of units")
