"""What goes in and what comes out, one at a time and as tables."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.quantities import Array


class Frame(NamedTuple):
    """One PMU report; NaN is "not given". A table of frames is a float array with these columns."""

    time: float
    v_mag_kv: float = math.nan
    v_ang_deg: float = math.nan
    i_mag_a: float = math.nan
    i_ang_deg: float = math.nan
    freq_hz: float = math.nan
    p_pu: float = math.nan
    tm_pu: float = math.nan
    efd_pu: float = math.nan


TIME, V_MAG, V_ANG, I_MAG, I_ANG, FREQ, POWER, TM_IN, EFD_IN = range(len(Frame._fields))
PHASOR_KEYS = Frame._fields[V_MAG : I_ANG + 1]


def frame_table(**columns: Array) -> Array:
    table = np.full((len(columns["time"]), len(Frame._fields)), np.nan)
    for name, values in columns.items():
        table[:, Frame._fields.index(name)] = values
    return table


class Estimate(NamedTuple):
    """The machine's state at one frame. The numbers are NaN while there is no estimate."""

    time: float
    delta_deg: float
    load_angle_deg: float
    speed_pu: float
    eq1_pu: float
    ed1_pu: float
    tm_pu: float
    efd_pu: float
    status: str
    in_region: bool
    delta_band_deg: float
    speed_band_pu: float


STATUSES = ("measured", "predicted", "rejected", "stale")
MEASURED, PREDICTED, REJECTED, STALE = range(len(STATUSES))
QUANTITIES, BANDS = Estimate._fields[1:8], Estimate._fields[10:]

# What the filter saw, per unit: the terminal phasors in the rotor's frame (held through a missing frame), and the
# residual of E″ (NaN for a missing frame). The thesis's filter has only residual_d, which is that of the power.
# A frame that came but gave no estimate has its phasors against the PMU's reference, so that its power is known.
# `field` is the last measured field voltage. `step` is the change of id + j·iq since the last frame that was used, and
# `miss` the part of the residual that has arisen since then.
DIAGNOSTICS = ("vd", "vq", "id", "iq", "residual_d", "residual_q", "field")

# A table of estimates; `status` indexes STATUSES, `unit` the engine's units, and `reason` screening.REASONS.
ESTIMATE_ROW = np.dtype(
    [(name, "f8") for name in ("time", *QUANTITIES, *BANDS)]
    + [("status", "u1"), ("in_region", "?"), ("unit", "i4"), ("reason", "u1")]
    + [(name, "f4") for name in DIAGNOSTICS]
    + [("step", "c8"), ("miss", "c8")],
    align=True,
)
Rows = NDArray[Any]
# For a row or two, this is several times quicker than NumPy.
_ROW_START = struct.Struct(f"10dB?i{ESTIMATE_ROW.itemsize - struct.calcsize('10dB?i')}x")


def joined(*parts: Rows) -> Rows:
    """A new table. It is copied as bytes, because NumPy copies records one field at a time."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(ESTIMATE_ROW)


def withheld(rows: Rows) -> NDArray[np.bool_]:
    """The frames that came and were sound, but of a machine that is at standstill, off line or without its field."""
    return np.asarray((rows["status"] == STALE) & np.isfinite(rows["vd"]))


def with_units(rows: Rows) -> list[tuple[int, Estimate]]:
    """(unit, estimate) for each row."""
    return [
        (row[12], Estimate._make((*row[:8], STATUSES[row[10]], row[11], *row[8:10])))
        for row in _ROW_START.iter_unpack(rows.tobytes())
    ]


def as_estimates(rows: Rows) -> list[Estimate]:
    return [estimate for _, estimate in with_units(rows)]
