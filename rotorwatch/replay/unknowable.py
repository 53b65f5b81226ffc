"""What a log without an angle cannot tell."""

from collections.abc import Mapping

import numpy as np

from rotorwatch.devices.frames import BANDS, Rows, joined
from rotorwatch.devices.quantities import Array

NEED_AN_ANGLE = ("delta_deg", "speed_pu", *BANDS)


def lacks_angle(columns: Mapping[str, Array]) -> bool:
    """Whether these columns of estimates are from a log without an angle."""
    return bool(np.isfinite(columns["load_angle_deg"]).any() and np.isnan(columns["delta_deg"]).all())


def knowable(rows: Rows, has_angle: bool) -> Rows:
    """Without an angle the filter runs against a voltage that is held still, and these would look like the rotor's."""
    if has_angle:
        return rows
    rows = joined(np.ascontiguousarray(rows))
    for name in NEED_AN_ANGLE:
        rows[name] = np.nan
    return rows
