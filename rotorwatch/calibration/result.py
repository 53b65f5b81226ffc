"""What a calibration found."""

from dataclasses import dataclass
from typing import NamedTuple

from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array


class Constant(NamedTuple):
    """One key of `[machine]`. `half_width` is at 95 %, in the constant's own unit.

    A constant that the data has not `pinned` down keeps its value, and its half-width is that of the unit file.
    """

    name: str
    before: float
    after: float
    half_width: float
    pinned: bool


class Stretch(NamedTuple):
    """A part of a log: a table of frames on the rate's grid. A lost or spoilt frame is NaN but for its time.

    `field_current` is in the log's own unit, one for each frame, where the log has it.
    """

    log: str
    frames: Array
    field_current: Array | None = None


@dataclass(frozen=True)
class Calibration:
    """`left_out` is one of the `events` and the unit fitted without it; with fewer than two there is none."""

    before: Unit
    after: Unit
    constants: list[Constant]
    events: list[Stretch]
    left_out: tuple[Stretch, Unit] | None
    notes: list[str]
    warnings: list[str]
