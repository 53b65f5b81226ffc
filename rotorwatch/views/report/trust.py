"""How far to trust the estimates of one unit or of several, in sentences."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance, Unit
from rotorwatch.replay.event_words import EventRecord, listed
from rotorwatch.replay.job import Outcome
from rotorwatch.views.report.series import Series


def share(count: int, total: int) -> str:
    """Never rounded to none or to all."""
    percent = 100 * count / max(total, 1)
    if 0 < percent < 0.1 or 99.9 < percent < 100:
        return "under 0.1 %" if percent < 1 else "over 99.9 %"
    return f"{percent:.0f} %" if 2 < percent < 98 else f"{round(percent, 1):g} %"


def _constants(unit: Unit) -> str:
    if not unit.reads_phasors or unit.tolerance == Tolerance():
        return "The band is of noise only. It takes the constants as exact, so the true error may be far larger"
    if unit.tolerance == DATA_SHEET:
        return f"The constants are uncalibrated. The band allows a data sheet's errors, {100 * DATA_SHEET.xq:g} % in xq"
    return "The band allows for the tolerances in the unit file, as calibrated or entered there"


def _degrees(band: float) -> str:
    return f"±{band:.0f}°" if band >= 10 else f"±{float(f'{band:.2g}'):g}°"


def _bands(series: Sequence[Series]) -> Iterator[str]:
    def whose(names: list[str]) -> str:
        return f" ({listed(names)})" if len(names) < len(series) else ""

    banded = [each for each in series if each.band.median]
    if unknown := [each.unit.name for each in series if each not in banded]:
        yield f"The angle's error is unknown, for lack of a measured angle or of any estimate{whose(unknown)}."
    if not banded:
        return
    medians = sorted(each.band.median or 0 for each in banded)
    usual = " to ".join(dict.fromkeys(map(_degrees, (medians[0], medians[-1]))))
    widest = max(np.nanmax(each.drawable.extremes("delta_band_deg")) for each in banded)
    yield f"The angle's 95 % band is usually {usual}, and {_degrees(widest)} at its widest."
    groups: dict[str, list[str]] = {}
    for each in banded:
        groups.setdefault(_constants(each.unit), []).append(each.unit.name)
    yield from (f"{text}{whose(names)}." for text, names in groups.items())


def _worst(outcomes: Sequence[Outcome], count: Callable[[Outcome], int]) -> str | None:
    """The greatest share of frames that any unit has, and whose it is; None if there are no such frames."""
    worst = max(outcomes, key=lambda each: count(each) / max(1, sum(each.statuses.values())))
    if not count(worst):
        return None
    frames, others = (
        f"{share(count(worst), sum(worst.statuses.values()))} of the frames",
        sum(map(bool, map(count, outcomes))) > 1,
    )
    return frames if len(outcomes) == 1 else f"{frames} of {worst.unit}{', the worst of several units' * others}"


def trust(series: Sequence[Series], outcomes: Sequence[Outcome], events: Sequence[EventRecord]) -> Iterator[str]:
    misfits = [event["unit"] for event in events if event["kind"] == "misfit"]
    if misfits:
        yield f"Do not trust the estimates of {listed(misfits)}: the frames contradict the unit file."
    yield from _bands(series)
    if outside := _worst(outcomes, lambda each: each.out_of_region):
        yield f"The estimate is outside the certified region, and so has no guarantee, for {outside}."
    elif any(each.knows("load_angle_deg") for each in series):
        yield "Every estimate is inside the certified region."
    bridged = _worst(outcomes, lambda each: each.statuses["predicted"] + each.statuses["rejected"])
    stale = _worst(outcomes, lambda each: each.statuses["stale"])
    if bridged:
        yield f"For {bridged}, no usable measurement came and the estimate is a prediction."
    if stale:
        yield f"There is no estimate for {stale}; what the rotor did then is unknown."
    if not (bridged or stale):
        yield "Every frame was measured."
    if not misfits and any(each.knows("load_angle_deg") for each in series):
        yield "No misfit was found between the frames and the unit file, which does not prove the file right."
    yield "The events are advice. They have no certificate, and this is no protection relay."
