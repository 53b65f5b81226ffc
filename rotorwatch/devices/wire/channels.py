"""The `[unit.channels]` table: which of a stream's values are a unit's voltage and current."""

from typing import Annotated, Literal

import msgspec

from rotorwatch.devices.quantities import Settings

Position = Annotated[int, msgspec.Meta(ge=0, le=65535)]


class Pair(Settings, frozen=True, kw_only=True):
    """A phasor sent as two real numbers."""

    magnitude: Position | None = None
    angle: Position | None = None
    real: Position | None = None
    imag: Position | None = None

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in self.__struct_fields__ if getattr(self, name) is not None}
        if set(given) not in ({"magnitude", "angle"}, {"real", "imag"}) or len(set(given.values())) < 2:
            raise ValueError("give two different positions, as magnitude and angle or as real and imag")


Pick = str | Position | Pair
Picks = Pick | tuple[Pick, ...] | None


def as_tuple(picks: Picks) -> tuple[Pick, ...]:
    return () if picks is None else tuple(picks) if isinstance(picks, tuple | list) else (picks,)


class Channels(Settings, frozen=True, kw_only=True):
    """A string picks by name and an integer by position, from 0. Three picks are phases A, B and C."""

    pmu: str | Position | None = None
    voltage: Picks = None
    current: Picks = None
    frequency: Position | None = None
    voltage_unit: Literal["V", "kV"] | None = None
    current_unit: Literal["A", "kA"] | None = None
    angle_unit: Literal["deg", "rad"] | None = None
    line_to_line: Literal["phasor", "magnitude"] | bool = False
    accept_test_mode: bool = False
    max_time_error_s: Annotated[float, msgspec.Meta(ge=1e-9, le=1e-2)] = 1e-5
    assume_utc: bool = False
    header: bool = False
    time: Position | Literal["counter"] | None = None

    def __post_init__(self) -> None:
        for name in ("voltage", "current"):
            picks = getattr(self, name)
            if isinstance(picks, tuple | list) and not len(picks) == len(set(picks)) == 3:
                raise ValueError(f"{name}: a list must hold three different channels, phases A, B and C")
        if self.line_to_line is True:
            raise ValueError(
                'line_to_line: write "phasor" for Vab, which leads Va by 30°, or "magnitude" for √3·Va at the '
                "angle of Va"
            )
