"""A nonlinear equation with one constant delay, which may be stiff, by the method of steps."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import LSODA

from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError, RotorwatchError

MAX_DELAYS_PER_SAMPLE = 200
MAX_STEPS_PER_SAMPLE = 20_000


def integrate(field: Callable[[Array], Array], time: Array, forcing: Array, delay: float, size: float) -> Array:
    """Rows of v = (x(t), x(t − delay)) for ẋ = field(v) + forcing, from a zero history.

    The forcing is linear between samples. `size` is the order of magnitude of x, for the absolute tolerance.
    """
    if (long := np.diff(time) > MAX_DELAYS_PER_SAMPLE * delay).any():
        raise InputError(
            f"the step after time {time[long.argmax()]:.13g} is over {MAX_DELAYS_PER_SAMPLE} times tau; "
            "check that both are in the same unit, or split the log there"
        )
    time, zero = time - time[0], np.zeros(forcing.shape[1])
    ends: list[float] = []
    arcs: list[tuple[float, Any]] = []

    def past(t: float) -> Array:
        if t <= 0 or not arcs:
            return zero
        origin, arc = arcs[min(bisect_left(ends, t), len(arcs) - 1)]
        return np.asarray(arc(t - origin))

    def slope(origin: float, value: Array, rise: Array, t: float, x: Array) -> Array:
        return field(np.concatenate([x, past(origin + t - delay)])) + value + rise * t

    rows, x = np.zeros((len(time), 2 * len(zero))), zero
    for k, step in enumerate(np.diff(time)):
        # A piece no longer than the delay looks back only at what is known. Its clock starts at zero, so that the
        # short steps of a stiff filter are not lost to rounding.
        pieces, rise, work = int(np.ceil(step / delay)), (forcing[k + 1] - forcing[k]) / step, 0
        for offset in np.arange(pieces) * step / pieces:
            origin = time[k] + offset
            piece = partial(slope, origin, forcing[k] + rise * offset, rise)
            stepper = LSODA(piece, 0, x, step / pieces, rtol=1e-8, atol=1e-10 * size)
            while stepper.status == "running":
                stepper.step()
                work += 1
                if stepper.status == "failed" or work > MAX_STEPS_PER_SAMPLE or not np.isfinite(stepper.y).all():
                    raise RotorwatchError(
                        f"the filter could not be integrated beyond sample {k + 1}; "
                        "check g and h against their bounds, and the log for a gap"
                    )
                ends.append(origin + stepper.t)
                arcs.append((origin, stepper.dense_output()))
            x = stepper.y
        rows[k + 1] = np.concatenate([x, past(time[k + 1] - delay)])
        if (stale := bisect_left(ends, time[k + 1] - delay)) > len(ends) / 2:
            del ends[: stale - 1], arcs[: stale - 1]
    return rows
