"""Who drives a steady swing. A door is blamed only for what no regulator would do, whatever the constants' errors."""

import math
from typing import Literal

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.findings.swing_drives import Drives
from rotorwatch.runtime.findings.swing_trace import Phasors

Source = Literal["governor", "exciter", "outside", "unknown"]

# Tm over speed: a droop of 4 % passed on in full, and the most of that which lags can bring into phase with the speed.
GOVERNOR_GAIN, GOVERNOR_FEED = 25.0, 4.0
# A forced field moves the voltage with it, and by less than itself. A regulator that did so would be unstable.
FORCED_DEG, SUSPECT_DEG, FORCED_RATIO = 28.0, 45.0, 0.8
# A stabiliser keeps the field near the speed's phase. With a modest gain it may be further off, but hardly feeds.
STABILISER_DEG, STABILISER_GAIN, STABILISER_FEED = 65.0, 30.0, 3.0
# Loads can give a little energy to a swing, so a source may seem to take some.
GOVERNOR_OUTFLOW, EXCITER_OUTFLOW, CLEAR_INFLOW = -0.15, -0.4, -0.02
LEAST_PUSH, CLEAR_PUSH, RAISING_DEG = 0.08, 0.4, 70.0


def _least(values: Array, doubts: float) -> float:
    """The least value in any part of the trace, less that many times what the constants' errors do to it."""
    return float((values[0] - doubts * np.sqrt(((values[1:] - values[0]) ** 2).sum(axis=0))).min())


def _most(values: Array, doubts: float) -> float:
    return -_least(-values, doubts)


def _within(ratio: Phasors, degrees: float) -> Array:
    """Positive where the ratio's phase is within that many degrees of 0."""
    return ratio.real - np.abs(ratio) * math.cos(math.radians(degrees))


def judge(drives: Drives) -> Source:
    governor, regulator = drives.torque / drives.speed, drives.field / drives.voltage
    stabiliser = drives.field / drives.speed
    feed, gain, strength, outflow = governor.real, np.abs(governor), np.abs(regulator), drives.outflow.min()
    if _most(feed, 1.5) < -GOVERNOR_GAIN:
        return "unknown"  # no turbine damps so well, so the unit file is too far off
    stabilising = _within(stabiliser, STABILISER_DEG)
    weakly_stabilising = np.minimum(STABILISER_GAIN - np.abs(stabiliser), stabiliser.real + STABILISER_FEED)
    forced = (
        _least(_within(regulator, FORCED_DEG), 1) > 0
        and _least(strength, 1.5) > FORCED_RATIO
        and max(_most(stabilising, 1), _most(weakly_stabilising, 0.5)) < 0
    )
    feeds, exceeds = _least(feed, 2) > GOVERNOR_FEED, _least(gain, 2) > GOVERNOR_GAIN
    # With wrong constants a strong swing of the field shows a little in the torque as well.
    if forced and not exceeds and (not feeds or np.abs(stabiliser[0]).min() > 2 * feed[0].max()):
        lagging_stabiliser = outflow < GOVERNOR_OUTFLOW and _most(np.minimum(stabiliser.real, -stabiliser.imag), 1) > 0
        turbine_explained = _least(gain, 1) < GOVERNOR_GAIN and feed[0].min() > -GOVERNOR_GAIN
        return "exciter" if outflow > EXCITER_OUTFLOW and turbine_explained and not lagging_stabiliser else "unknown"
    if feeds or exceeds:
        return "governor" if outflow > GOVERNOR_OUTFLOW and _most(feed, 1) > 0 and not forced else "unknown"
    field_suspect = strength[0].mean() > FORCED_RATIO and stabilising[0].mean() < 0
    if drives.outflow.max() < CLEAR_INFLOW and drives.pushed > LEAST_PUSH:
        in_phase = _within(regulator[0], SUSPECT_DEG).mean() > 0 and _least(strength, 1) > FORCED_RATIO
        return "unknown" if field_suspect and in_phase else "outside"
    # A unit that moves the voltage itself raises it by raising its Q.
    field_suspect &= _within(drives.reactive / drives.voltage, RAISING_DEG).mean() > 0
    turbine_suspect = feed[0].mean() > GOVERNOR_FEED or _least(gain, 1) > GOVERNOR_GAIN
    return "outside" if drives.pushed > CLEAR_PUSH and not (field_suspect or turbine_suspect) else "unknown"
