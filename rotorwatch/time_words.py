"""Times and durations, for people."""

from datetime import UTC, datetime

CALENDAR_S = (1e8, 1e10)  # other stamps are not seconds since 1970


def utc(seconds: float) -> str:
    """To the millisecond; empty for a time that is not on the calendar."""
    if not CALENDAR_S[0] < seconds < CALENDAR_S[1]:
        return ""
    return f"{datetime.fromtimestamp(round(seconds, 3), UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def moment(seconds: float) -> str:
    return f"{date} UTC" if (date := utc(seconds)) else f"{seconds:.3f} s"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
