"""A frame's time may be of NumPy, pandas or `datetime`."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from rotorwatch import Estimator, Frame, InputError

SECONDS = 1767225600
MOMENT = np.datetime64(SECONDS, "s")
TIMES = [
    *((MOMENT.astype(f"M8[{unit}]"), SECONDS) for unit in ("Y", "M", "D", "h", "m", "s", "ms", "us", "ns")),
    *((np.datetime64(100, "ms").astype(f"M8[{unit}]"), 0.1) for unit in ("ms", "ns", "ps", "fs", "as")),
    (MOMENT + np.timedelta64(33_333_333, "ns"), SECONDS + 1 / 30),
    (pd.Timestamp("2026-01-01 00:00:00.1"), SECONDS + 0.1),
    (pd.Timestamp("2026-01-01 01:00:00", tz="Europe/Oslo"), SECONDS),
    (datetime(2026, 1, 1, tzinfo=UTC), SECONDS),
    (np.timedelta64(10**8, "ns"), 0.1),
    (pd.Timedelta(seconds=0.1), 0.1),
    (timedelta(seconds=0.1), 0.1),
    (np.int64(SECONDS), SECONDS),
]


def estimates(design, time):
    estimator = Estimator(design)
    return estimator.push(Frame(time, 11.56, 32.7, 21235.0, 24.2), now=time) + estimator.finish()


@pytest.mark.parametrize(("time", "seconds"), TIMES, ids=repr)
def test_a_time_of_any_type_gives_the_estimate_of_its_seconds(design, time, seconds):
    (found,), (expected,) = estimates(design, time), estimates(design, float(seconds))
    assert (found.time, found.delta_deg) == pytest.approx((expected.time, expected.delta_deg), abs=1e-6)


@pytest.mark.parametrize(
    "time",
    [np.datetime64("NaT", "ns"), pd.NaT, datetime(2026, 1, 1), SECONDS * 10**9, np.timedelta64(1, "M"), "noon", None],
    ids=repr,
)
def test_what_is_no_time_is_refused(design, time):
    with pytest.raises(InputError):
        Estimator(design).push(Frame(time, 11.56, 32.7, 21235.0, 24.2))
