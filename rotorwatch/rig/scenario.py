"""A scenario as `rotorwatch hil` reads it: the machine, the link, the device under test and the limits."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from rotorwatch.devices.machines.bench import Bench
from rotorwatch.devices.machines.plant import TRUTH_KEYS
from rotorwatch.devices.machines.unit import MAX_WAIT_S, Unit, load_unit
from rotorwatch.devices.quantities import Settings
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml
from rotorwatch.rig.faults import Faults, Probability, Seconds
from rotorwatch.rig.limits import Limits
from rotorwatch.runtime.transport.addresses import parse_url
from rotorwatch.runtime.transport.broker import BrokerSettings, require_topic

MAX_FRAMES = 1_000_000

_Axis = msgspec.Meta(min_length=1, max_length=20)


class Device(Settings, frozen=True, kw_only=True):
    """Ours, from `design`, `unit` or else the simulated unit; or an outside one, at `url` or behind `broker`."""

    mode: Literal["lockstep", "real-time"] = "lockstep"
    design: str | None = None
    unit: str | None = None
    wait: Annotated[float, msgspec.Meta(ge=0, le=MAX_WAIT_S)] | None = None
    url: str | None = None
    broker: BrokerSettings | None = None
    frames_topic: str | None = None
    estimates_topic: str | None = None
    events_topic: str | None = None
    timeout_s: Annotated[float, msgspec.Meta(gt=0, le=600)] = 10.0

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.design, self.unit, self.url, self.broker)) > 1:
            raise ValueError("give only one of design, unit, url and broker")
        if self.url is not None:
            parse_url(self.url, ["udp"])
        if self.broker and self.mode == "lockstep":
            raise ValueError('a device behind a broker is tested in real time; set mode = "real-time"')
        for topic in (self.frames_topic, self.estimates_topic):
            if topic is not None:
                require_topic(topic)
                if not self.broker or self.frames_topic == self.estimates_topic:
                    raise ValueError("frames_topic and estimates_topic need a broker, and must differ")
        if self.events_topic is not None:
            require_topic(self.events_topic)
            if not self.broker or self.events_topic in (self.frames_topic, self.estimates_topic):
                raise ValueError("events_topic needs a broker, and must differ from the other topics")

    @property
    def outside(self) -> bool:
        return bool(self.url or self.broker)


class Sweep(Settings, frozen=True, kw_only=True):
    loss: Annotated[tuple[Probability, ...], _Axis] = (0.0, 0.2, 0.4, 0.6, 0.8)
    max_delay_s: Annotated[tuple[Seconds, ...], _Axis] = (0.0, 0.1, 0.2, 0.4)


class Scenario(Settings, frozen=True, kw_only=True):
    unit: str
    limits: Limits
    simulation: Bench = Bench()
    link: Faults = Faults()
    device: Device = Device()
    sweep: Sweep = Sweep()

    def __post_init__(self) -> None:
        limits, duration = self.limits, self.simulation.duration
        if "\0" in f"{self.unit}{self.device.unit}{self.device.design}":
            raise ValueError("a path holds a null character; remove it")
        if limits.timed and self.device.mode == "lockstep":
            raise ValueError(
                'limits: lockstep has no latency and no deadlines; set device.mode = "real-time", or remove them'
            )
        if limits.kinds and self.device.outside and not self.device.events_topic:
            raise ValueError(
                "limits: require and forbid need events, and this outside device publishes none that the rig can hear; "
                "put it behind a broker and give device.events_topic, or remove them"
            )
        if any(max(required.from_s, required.by_s or 0) > duration for required in limits.require):
            raise ValueError("limits.require: the run ends before an event is due; raise simulation.duration")
        for name in limits.quantities:
            if name not in TRUTH_KEYS[1:]:
                raise ValueError(f"limits: {name!r:.40} has no truth; use one of {', '.join(TRUTH_KEYS[1:])}")
        for name, band in limits.settling.items():
            if band.from_s + band.time_s >= duration:
                raise ValueError(f"limits.settling.{name}: the run ends before it is due; raise simulation.duration")

    def seeded(self, seed: int) -> "Scenario":
        return replace(self, simulation=replace(self.simulation, seed=seed), link=replace(self.link, seed=seed))


def load_scenario(path: Path) -> tuple[Scenario, Unit]:
    scenario = convert(read_toml(path), Scenario, path)
    unit = load_unit(path.parent / scenario.unit)
    frames = round(scenario.simulation.duration * unit.pmu.rate)
    if frames > MAX_FRAMES:
        raise InputError(f"{path}: simulation.duration: gives more than {MAX_FRAMES} frames; shorten it")
    if scenario.limits.from_s * unit.pmu.rate >= frames:
        raise InputError(f"{path}: limits.from_s: leaves no frames to judge; lower it, or raise simulation.duration")
    if scenario.limits.kinds and not scenario.device.outside and not unit.reads_phasors:
        raise InputError(f"{path}: limits: the infinite-bus model raises no events; remove require and forbid")
    return scenario, unit
