"""The `[simulation]` table of a scenario: the operating point, the grid, the controls and the events."""

import math
from itertools import combinations
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from rotorwatch.devices.machines.unit import Unit, load_unit
from rotorwatch.devices.quantities import Finite, NonNegative, Positive, Settings
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml

EventKind = Literal[
    "fault", "line-trip", "load-step", "voltage-step", "power-step", "loss-of-field", "pole-slip", "field-ramp"
]

# kind: (lowest, highest, meaning). The other kinds have no size.
_SIZES = {
    "fault": (0, 1, "the share of the grid's voltage that is left"),
    "load-step": (-2, 2, "per unit on the machine's rating"),
    "voltage-step": (-0.2, 0.2, "per unit"),
    "power-step": (-1.2, 1.2, "per unit on the machine's rating"),
    "field-ramp": (-10, 10, "per unit each second"),
}
FAULT_LENGTH_S, FAULT_SIZE = 0.1, 0.3


class Event(Settings, frozen=True, kw_only=True):
    """Without a `length` it lasts to the end, but a fault lasts FAULT_LENGTH_S."""

    kind: EventKind
    at: NonNegative = 1.0
    length: Positive | None = None
    size: Finite | None = None

    def __post_init__(self) -> None:
        if self.size is None:
            if self.kind in _SIZES and self.kind != "fault":
                raise ValueError(f"a {self.kind} needs the key `size` ({_SIZES[self.kind][2]})")
        elif self.kind in _SIZES:
            self.require_within("size", *_SIZES[self.kind])
        else:
            raise ValueError(f"a {self.kind} has no size; remove it")
        if self.kind == "pole-slip" and self.length:
            raise ValueError("a pole-slip holds its fault until the rotor slips; remove length")

    @property
    def end(self) -> float:
        return self.at + (self.length or (FAULT_LENGTH_S if self.kind == "fault" else math.inf))

    @property
    def amount(self) -> float:
        return self.size if self.size is not None else FAULT_SIZE if self.kind == "fault" else 0.0


class Network(Settings, frozen=True, kw_only=True):
    """The PMU, `x`, the station bus, two parallel lines of `line_x` each, and an infinite bus."""

    x: Annotated[float, msgspec.Meta(ge=0.001, le=2)] = 0.1
    line_x: Annotated[float, msgspec.Meta(ge=0.001, le=4)] = 0.4


class Exciter(Settings, frozen=True, kw_only=True):
    """SEXS."""

    enabled: bool = True
    K: Positive = 100.0
    TA: NonNegative = 1.0
    TB: Positive = 10.0
    TE: Positive = 0.05
    EMIN: Finite = -4.0
    EMAX: Finite = 5.0


class Governor(Settings, frozen=True, kw_only=True):
    """TGOV1."""

    enabled: bool = True
    R: Annotated[float, msgspec.Meta(ge=0.001, le=1)] = 0.05
    T1: Positive = 0.5
    T2: NonNegative = 2.1
    T3: Positive = 7.0
    VMIN: Finite = 0.0
    VMAX: Finite = 1.2


class Kick(Settings, frozen=True, kw_only=True):
    """Added to the states at time 0."""

    delta_deg: Annotated[float, msgspec.Meta(ge=-180, le=180)] = 0.0
    speed_pu: Annotated[float, msgspec.Meta(ge=-0.5, le=0.5)] = 0.0
    eq1_pu: Annotated[float, msgspec.Meta(ge=-2, le=2)] = 0.0
    ed1_pu: Annotated[float, msgspec.Meta(ge=-2, le=2)] = 0.0


class Bench(Settings, frozen=True, kw_only=True):
    """The operating point is that of the machine's terminals. Everything is per unit on the machine's rating."""

    duration: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 10.0
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    noise: bool = True
    power_pu: Annotated[float, msgspec.Meta(ge=0, le=1.2)] = 0.8
    reactive_pu: Annotated[float, msgspec.Meta(ge=-1, le=1)] = 0.2
    voltage_pu: Annotated[float, msgspec.Meta(ge=0.8, le=1.2)] = 1.0
    grid: Network = Network()
    exciter: Exciter = Exciter()
    governor: Governor = Governor()
    initial_kick: Kick = Kick()
    event: tuple[Event, ...] = ()

    def __post_init__(self) -> None:
        for event in self.event:
            if event.at >= self.duration:
                raise ValueError(f"the {event.kind} at {event.at:g} s would never happen; raise duration")
        for one, other in combinations([event for event in self.event if event.kind == "line-trip"], 2):
            if one.at < other.end and other.at < one.end:
                raise ValueError("two line-trips overlap, which would island the machine; give the first a length")


class _Scenario(msgspec.Struct):
    """Other tables are for other commands."""

    unit: str
    simulation: Bench = Bench()


def load_bench(path: Path) -> tuple[Unit, Bench]:
    """Read a scenario file, or a unit file, which gets the default bench."""
    settings = read_toml(path)
    if "machine" in settings:
        return load_unit(path), Bench()
    scenario = convert(settings, _Scenario, path)
    if "\0" in scenario.unit:
        raise InputError(f"{path}: unit: is not a path; name the unit file")
    return load_unit(path.parent / scenario.unit), scenario.simulation
