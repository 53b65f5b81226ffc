"""From the channels that a device offers to one unit's frame."""

import cmath
import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire.channels import Channels, Pair, Pick, as_tuple

ABSENT = complex(math.nan, math.nan)

_TURN = cmath.rect(1, math.tau / 3)
_TO_PHASE_A = {"B": _TURN, "C": _TURN**2}
_TO_NEUTRAL = {False: 1, "magnitude": 1 / math.sqrt(3), "phasor": cmath.rect(1 / math.sqrt(3), -math.pi / 6)}
# Volts or amperes below which the order of the phases may be that of noise.
_NOISE = 50.0


class ChannelError(Exception):
    """The settings do not lead to exactly one channel."""


class Channel(NamedTuple):
    """Each field is empty where the format does not give it. `kind` is "voltage" or "current"."""

    name: str = ""
    kind: str = ""
    phase: str = ""
    component: str = ""
    alias: str = ""  # another name that picks it

    @property
    def full_name(self) -> str:
        return f"{self.component}/{self.name}" if self.component else self.name

    @property
    def names(self) -> tuple[str, ...]:
        return self.name, self.full_name, self.alias or self.name


class Device(NamedTuple):
    """One PMU's part of a sample. Phasors are of type complex, and other values are not."""

    name: str | None
    number: int | None
    channels: Sequence[Channel]
    values: Sequence[complex]
    frequency: float = math.nan

    @property
    def label(self) -> str:
        if self.name is None:
            return "stream" if self.number is None else f"source {self.number}"
        return f"{self.name!r:.80}" + ("" if self.number is None else f" (IDCODE {self.number})")

    def channel_label(self, position: int) -> str:
        channel = self.channels[position]
        kind = channel.kind or ("complex" if isinstance(self.values[position], complex) else "real")
        return f"{position} {channel.full_name!r:.80} ({kind})" if channel.name else f"{position} ({kind})"

    def offer(self) -> str:
        return "on offer: " + listing(map(self.channel_label, range(len(self.channels))))

    def describe(self) -> list[str]:
        lines = [self.label + (f": {self.frequency:.3f} Hz" if math.isfinite(self.frequency) else "")]
        for position, (channel, value) in enumerate(zip(self.channels, self.values, strict=True)):
            unit = {"voltage": " V", "current": " A"}.get(channel.kind, "")
            magnitude, angle = to_polar(value)
            text = f"{magnitude:.6g}{unit} at {angle:.2f}°" if isinstance(value, complex) else f"{value:.6g}"
            lines.append(f"  {self.channel_label(position)}: {text if cmath.isfinite(value) else 'absent'}")
        return lines


def listing(items: Iterable[str], most: int = 24) -> str:
    shown = list(islice(items, most + 1))
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "") or "none"


def from_polar(magnitude: float, radians: float) -> complex:
    return cmath.rect(magnitude, radians) if 0 <= magnitude < math.inf and math.isfinite(radians) else ABSENT


def to_polar(value: complex) -> tuple[float, float]:
    """Magnitude and degrees. Unlike `abs` and `cmath.phase`, this cannot raise."""
    return math.hypot(value.real, value.imag), math.degrees(math.atan2(value.imag, value.real))


def symmetrical_components(a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
    """The positive, negative and zero sequence of three phasors, or of three arrays of them."""
    a, b, c = a / 3, b / 3, c / 3
    return a + _TURN * b + _TURN**2 * c, a + _TURN**2 * b + _TURN * c, a + b + c


def _value(device: Device, position: int | None, key: str, phasor: bool) -> complex:
    if position is None or position >= len(device.values):
        raise ChannelError(f"there is no position {position}; correct channels.{key}; {device.offer()}")
    value = device.values[position]
    if isinstance(value, complex) != phasor and cmath.isfinite(value):
        remedy = "give a pair such as {magnitude = 0, angle = 1}" if phasor else "pick a real number"
        raise ChannelError(f"channels.{key} cannot be {device.channel_label(position)}; {remedy}; {device.offer()}")
    return value


def _only_choice(device: Device, kind: str, component: str | None) -> tuple[int, ...]:
    """The sole phasor of this kind, or the sole set of three labelled phases."""
    found = sorted(
        (channel.component, channel.phase, position)
        for position, channel in enumerate(device.channels)
        if channel.kind == kind and component in (None, channel.component)
    )
    if len(found) == 1 or ([phase for _, phase, _ in found] == ["A", "B", "C"] and found[0][0] == found[2][0]):
        return tuple(position for *_, position in found)
    raise ChannelError(f"the stream does not say which phasor is the {kind}; set channels.{kind}; {device.offer()}")


def _phasor(device: Device, pick: Pick, kind: str, degrees: bool) -> tuple[complex, str]:
    """The value, and its phase if the stream labels it."""
    if isinstance(pick, Pair):
        polar = pick.magnitude is not None
        positions = (pick.magnitude, pick.angle) if polar else (pick.real, pick.imag)
        first, second = (_value(device, position, kind, False).real for position in positions)
        return from_polar(first, math.radians(second) if degrees else second) if polar else complex(first, second), ""
    if isinstance(pick, str):
        found = [i for i, c in enumerate(device.channels) if c.kind == kind and pick in c.names]
        if len(found) != 1:
            raise ChannelError(f"{len(found)} {kind}s are named {pick!r}; correct channels.{kind}; {device.offer()}")
        pick = found[0]
    value = _value(device, pick, kind, True)
    channel = device.channels[pick]
    if channel.kind not in ("", kind) or channel.phase in ("zero", "negative"):
        what = f"a {channel.kind}" if channel.kind != kind else f"of {channel.phase} sequence"
        raise ChannelError(f"{device.channel_label(pick)} is {what}; set channels.{kind} to another; {device.offer()}")
    return value, channel.phase


def _picked_phasor(device: Device, settings: Channels, kind: str, scale: float) -> complex:
    picks = as_tuple(getattr(settings, kind))
    if not picks:
        picks = _only_choice(device, kind, None)
    elif isinstance(picks[0], str) and len(picks) == 1 and any(c.component == picks[0] for c in device.channels):
        picks = _only_choice(device, kind, picks[0])
    phasors = [_phasor(device, pick, kind, settings.angle_unit == "deg") for pick in picks]
    if len(phasors) == 1:
        value, phase = phasors[0]
        return scale * value * _TO_PHASE_A.get(phase, 1)
    components = symmetrical_components(*(scale * value for value, _ in phasors))
    forward, backward, zero = (to_polar(component)[0] for component in components)
    # Swapped phases cancel, which would read as a unit that is off line. No fault looks like this.
    if backward > max(_NOISE, 10 * forward, 10 * zero):
        raise ChannelError(f"the {kind}s turn backwards; swap the last two phases of channels.{kind}")
    return complex(components[0])


def select(device: Device, settings: Channels, time: float) -> Frame:
    """Absent values come out as NaN. Raises ChannelError rather than guess."""
    voltage = _picked_phasor(device, settings, "voltage", 1e3 if settings.voltage_unit == "kV" else 1)
    current = _picked_phasor(device, settings, "current", 1e3 if settings.current_unit == "kA" else 1)
    frequency = device.frequency
    if settings.frequency is not None:
        frequency = _value(device, settings.frequency, "frequency", False).real
    voltage *= _TO_NEUTRAL[settings.line_to_line] / 1e3
    return Frame(time, *to_polar(voltage), *to_polar(current), frequency if math.isfinite(frequency) else math.nan)
