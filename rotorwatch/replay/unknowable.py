"""What a log without an angle cannot tell."""

import numpy as np

from rotorwatch.devices.frames import BANDS, Rows, joined

NEED_AN_ANGLE = ("delta_deg", "speed_pu", *BANDS)


def knowable(rows: Rows, has_angle: bool) -> Rows:
    """Without an angle the filter runs against a voltage that is held still, and these would look like the rotor's."""
    if has_angle:
        return rows
    rows = joined(np.ascontiguousarray(rows))
    for name in NEED_AN_ANGLE:
        rows[name] = np.nan
    return rows
