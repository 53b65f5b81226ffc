"""The `[log]` table: what a log does not say about itself."""

from typing import Annotated, Literal

import msgspec

from rotorwatch.devices.quantities import Positive, Settings

Column = str | Annotated[int, msgspec.Meta(ge=0, le=65535)]
# msgspec 0.23 corrupts memory on a union of a constrained int and a tuple of fixed length.
Phases = Column | tuple[Column, ...]


class LogMapping(Settings, frozen=True, kw_only=True, omit_defaults=True):
    """A string picks a column by name and an integer by position, from 0. Three picks are phases A, B and C."""

    pmu: Column | None = None
    pmu_column: Column | None = None

    time: Column | None = None
    date: Column | None = None
    fraction: Column | None = None
    arrival: Column | None = None
    v_mag: Phases | None = None
    v_ang: Phases | None = None
    v_real: Phases | None = None
    v_imag: Phases | None = None
    i_mag: Phases | None = None
    i_ang: Phases | None = None
    i_real: Phases | None = None
    i_imag: Phases | None = None
    p: Column | None = None
    q: Column | None = None
    frequency: Column | None = None
    efd: Column | None = None
    ifd: Column | None = None
    tm: Column | None = None
    status: Column | None = None
    time_quality: Column | None = None
    tag: Column | None = None
    value: Column | None = None

    has_angle: bool | None = None
    average: bool | None = None

    voltage_unit: Literal["V", "kV", "pu"] | None = None
    current_unit: Literal["A", "kA", "pu"] | None = None
    angle_unit: Literal["deg", "rad"] | None = None
    power_unit: Literal["W", "kW", "MW", "pu"] | None = None
    line_to_line: Literal["phasor", "magnitude"] | bool | None = None
    base_mva: Positive | None = None
    base_kv: Positive | None = None
    efd_base: Positive | None = None
    ifd_base: Positive | None = None

    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = None
    time_base: Annotated[int, msgspec.Meta(ge=1, le=10**9)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: str | None = None
    sample_times: Literal["rate", "stamps"] | None = None

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    ignore_status: bool | None = None
    good_flag: Literal[0, 1] | None = None

    voltage: Phases | None = None
    current: Phases | None = None
    configuration: str | None = None
    stream: str | None = None
    capture_times: bool | None = None
    accept_test_mode: bool | None = None
    max_time_error_s: Annotated[float, msgspec.Meta(ge=1e-9, le=1e-2)] | None = None

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            if isinstance(picks := getattr(self, name), tuple) and not len(picks) == len(set(picks)) == 3:
                raise ValueError(f"{name}: a list must hold three different columns, phases A, B and C")
        if self.line_to_line is True:
            raise ValueError(
                'line_to_line: write "phasor" for Vab, which leads Va by 30°, or "magnitude" for √3·Va at the '
                "angle of Va"
            )

    def given(self) -> dict[str, object]:
        return {key: value for key, value in msgspec.structs.asdict(self).items() if value is not None}

    def overridden_by(self, other: "LogMapping | None") -> "LogMapping":
        return msgspec.structs.replace(self, **other.given()) if other else self
