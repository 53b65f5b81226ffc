"""The report's table of oscillations: the events, and a fit of the speed where they could not be raised.

The thesis's generator has no events, and a log may end before its ringdown has been looked at.
"""

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.replay.event_words import EventRecord, is_ringdown
from rotorwatch.runtime.findings.oscillation import FAULT_S
from rotorwatch.runtime.findings.ringdown import Mode, find_modes
from rotorwatch.runtime.findings.swing_trace import WORKING_RATE
from rotorwatch.time_words import duration
from rotorwatch.views.report.history import Span
from rotorwatch.views.report.timeline import clock, link

HEADER = ("Kind", "From", "For", "Frequency (Hz)", "Damping ratio", "Amplitude", "Source")
LEAST_RATE, SMALLEST_PU = 5, 1e-6
ONSET_RATIO = 8  # a ringdown's greatest acceleration over the RMS just before it
WINDOWS_S = (20, 12, 8, 6, 4, 3, 2)

Row = tuple[str, ...]


def _damping(ratio: float, spread: float) -> str:
    return f"{100 * ratio:.1f} % (fits differ by up to {100 * spread:.1f})"


def event_rows(event: EventRecord, period: Span) -> list[Row]:
    """One for a lasting swing, or one for each mode of a ringdown."""
    span = (
        link(event, period),
        "the rest of the log" if event["end"] is None else duration(event["end"] - event["start"]),
    )
    if not is_ringdown(event):
        size = f"{event['size_mw']:.1f} MW, {event['size_mvar']:.1f} Mvar"
        return [("lasting", *span, f"{event['frequency_hz']:.2f}", "not measurable", size, event["source"])]
    rows: list[Row] = []
    for mode in event["modes"]:
        damping = _damping(mode["damping_ratio"], mode["damping_spread"])
        rows.append(
            ("ringdown", *span, f"{mode['frequency_hz']:.2f}", damping, f"{mode['size_mw']:.1f} MW, fitted", "")
        )
    return rows


def speed_ringdown(time: Array, speed: Array, rate: float) -> tuple[float, float, list[Mode]] | None:
    """(start, end, modes) of the speed's greatest swing, if it starts from calm and dies away."""
    if rate < LEAST_RATE or len(speed) < 3 * rate:
        return None
    # A block mean lowers the rate and the noise, and leaves the poles where they are.
    block = round(rate / WORKING_RATE) or 1
    speed, time = speed[: len(speed) // block * block].reshape(-1, block).mean(axis=1), time[::block]
    steps, rate = np.nan_to_num(np.abs(np.diff(speed))), rate / block
    onset = int(np.argmax(steps > 0.3 * steps.max()))
    before = steps[max(0, onset - round(4 * rate)) : max(0, onset - round(0.2 * rate))]
    if len(before) < rate / 2 or not steps.max() > ONSET_RATIO * np.sqrt(np.mean(before**2)):
        return None
    first = onset + round(FAULT_S * rate)
    for length in sorted({min(round(seconds * rate), len(speed) - first) for seconds in WINDOWS_S}, reverse=True):
        window, last = speed[first : first + length], first + length - 1
        whole = length >= 20 and np.isfinite(window).all() and abs((time[last] - time[first]) * rate - length) < 1.5
        if whole and (modes := find_modes(window, rate, SMALLEST_PU)):
            return float(time[onset]), float(time[last]), modes
    return None


def speed_rows(start: float, end: float, modes: list[Mode], period: Span) -> list[Row]:
    span = clock(start, period), duration(end - start)
    return [
        (
            "ringdown",
            *span,
            f"{mode.hertz:.2f}",
            _damping(mode.damping, mode.spread),
            f"{mode.size:.2g} pu of speed",
            "",
        )
        for mode in modes
    ]
