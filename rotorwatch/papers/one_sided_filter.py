"""Integrates a stiff continuous-time filter over a sampled log."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from rotorwatch.devices.quantities import Array
from rotorwatch.errors import RotorwatchError

MAX_STEPS = 20_000


def integrate(rate: Callable[[Array, Array], Array], start: Array, time: Array, signals: Array) -> Array:
    """Solves ẋ = rate(x, signal), with the rows of `signals` joined by straight lines."""

    def along(x: Array, fraction: float, span: float, first: Array, change: Array) -> Array:
        return span * rate(x, first + fraction * change)

    states = np.tile(start, (len(time), 1))
    floor = 1e-11 * (np.abs(signals).max() or 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        # Each interval starts afresh on its own clock: the signals have corners, and the times may be huge.
        for k, interval in enumerate(zip(np.diff(time), signals, np.diff(signals, axis=0), strict=False)):
            try:
                states[k + 1] = odeint(along, states[k], [0, 1], interval, rtol=1e-9, atol=floor, mxstep=MAX_STEPS)[1]
            except (ODEintWarning, OverflowError):
                states[k + 1] = np.nan
            if not np.isfinite(states[k + 1]).all():
                raise RotorwatchError(
                    f"the filter diverges after time {time[k]:.13g}, or needs over {MAX_STEPS} steps to reach the "
                    "next row; check the one-sided condition, and that the log is of this plant"
                )
    return states
