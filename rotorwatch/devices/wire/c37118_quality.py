"""What STAT and the time quality byte say about using a measurement."""

import math
from time import gmtime

from rotorwatch.devices.wire.channels import Channels

DO_NOT_USE = 0x8000
PMU_ERROR = 0x4000
SYNC_LOST = 0x2000
SORTED_BY_ARRIVAL = 0x1000
CONFIGURATION_CHANGE = 0x0400
UNLOCKED = 0x0030
LEAP_SECOND = 0x30

# Bounds in seconds, by code; 0 is "locked" or "not reported".
_STAT_ERRORS = (0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, math.inf)
_CLOCK_ERRORS = (0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, *[math.inf] * 4)


def objection(stat: int, quality: int, time: float, settings: Channels) -> tuple[str, str] | None:
    """(problem, detail) if the values must not be used."""
    if stat & PMU_ERROR:
        return "flagged", f"the PMU reports an error (STAT {stat:#06x}); see its own log"
    if stat & DO_NOT_USE and not settings.accept_test_mode:
        return "flagged", "STAT says absent data or test mode; for a test rig, set channels.accept_test_mode"
    if stat & SYNC_LOST:
        return "unsynchronised", "the PMU has lost time synchronisation; check its clock"
    if stat & SORTED_BY_ARRIVAL:
        return "unsynchronised", "the concentrator placed the data by arrival, not by stamp; check the PMU's clock"
    error = max(_STAT_ERRORS[stat >> 6 & 7], _CLOCK_ERRORS[quality & 15])
    if error == math.inf or (stat & UNLOCKED and not error):
        return "unsynchronised", "the PMU's clock has failed, or is unlocked with an unknown error; check it"
    if error > settings.max_time_error_s:
        return "unsynchronised", f"the time error is up to {error:g} s, over channels.max_time_error_s; check the clock"
    # Either second around the midnight that ends a month may be the repeated one.
    if quality & LEAP_SECOND and (time + 1) % 86400 < 2 and gmtime(time + 1).tm_mday == 1:
        return "unsynchronised", "a leap second makes the stamp ambiguous; this passes by itself"
    return None
