"""The page that a planner files for model validation: constants before and after, and an event played in."""

from datetime import UTC, datetime
from html import escape
from typing import NamedTuple

import numpy as np

from rotorwatch.calibration import play_in
from rotorwatch.calibration.result import Calibration, Constant, Stretch
from rotorwatch.devices.frames import TIME
from rotorwatch.devices.importers.dyr_record import dyr_record
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike
from rotorwatch.time_words import moment
from rotorwatch.views.html import boxed, paragraphs, table
from rotorwatch.views.report.answer import finding, machine_words, opening
from rotorwatch.views.report.figures import BLUE, GREY, INK, ORANGE, Curve, Page, time_plot, zooming
from rotorwatch.views.report.history import BRIDGED_S, Drawable

CLEAR_CHANGE = 0.05  # a smaller change of the RMS difference is called none
POOR_MATCH = 0.5  # of the measured swing
NAMED_CHANGES = 4

_NEEDED = "Calibrate again with logs of nearby faults, line trips or step tests."
_SYMBOLS = {"xd1": "x′d", "xq1": "x′q", "xd2": "x″", "xq2": "x″q", "S10": "S(1.0)", "S12": "S(1.2)"}
_SYMBOLS |= {"Td10": "T′d0", "Tq10": "T′q0", "Td20": "T″d0", "Tq20": "T″q0"}


class Comparison(NamedTuple):
    """An event, and P + jQ from the constants before and after, per unit."""

    event: Stretch
    inputs: play_in.Measured
    before: play_in.Phasors
    after: play_in.Phasors


def write_report(path: PathLike, result: Calibration, bus: int | None = None, machine_id: str = "1") -> None:
    """One file that opens offline. `bus` and `machine_id` are for the .dyr record."""
    comparison, verdict, doubts = _validate(result)
    page, played = _played_in(result, comparison) if comparison else (Page((0, 0)), "")
    scope = [f"Calibration and model validation. {machine_words(result.after)}", *_period(result)]
    body = [
        opening(scope, _changes(result), [verdict, *result.notes], [*result.warnings, *doubts], "What was found"),
        _constants(result.constants),
        _events(result),
        played,
        _record(result.after, bus, machine_id),
    ]
    page.save(path, result.after.name, "calibration", body, f" on {datetime.now(UTC):%Y-%m-%d}")


def _validate(result: Calibration) -> tuple[Comparison | None, str, list[str]]:
    """(the play-in, how far to trust the result, warnings)."""
    if not result.events:
        return None, "There is nothing to play in, so the model is not validated.", []
    event, after = result.left_out or (result.events[0], result.after)
    try:
        inputs, mva = play_in.measure(result.before, event.frames), phasor_machine(after).rated_mva
        played = [play_in.play_in(unit, inputs) for unit in (result.before, after)]
    except InputError as error:
        return None, "The model is not validated.", [f"{event.log} could not be played in: {error}."]
    comparison = Comparison(event, inputs, *played)
    old, new, swing = (mva * inputs.rms(power) for power in (*played, np.nanmean(inputs.power, keepdims=True)))
    figures = (
        f"the RMS difference from the measurement went from {_figure(old.real)} to {_figure(new.real)} MW "
        f"and from {_figure(old.imag)} to {_figure(new.imag)} Mvar"
    )
    doubts = []
    if abs(new) > (1 + CLEAR_CHANGE) * abs(old):
        doubts.append("the new constants match this event worse than the old. Find out why before filing them.")
    if abs(new) > POOR_MATCH * abs(swing):
        doubts.append(
            "the remaining difference is more than half as large as the event's own swing, so this event confirms "
            "little. It may be lost in the noise, or the model, the wiring or the controls may not be as assumed."
        )
    if not result.left_out:
        opening = "No event could be left out of the fit, so the result has no independent check."
        return comparison, f"{opening} On an event that was fitted, {figures}.", doubts
    ratio = abs(new) / max(abs(old), 1e-12)
    match = "better" if ratio < 1 - CLEAR_CHANGE else "worse" if ratio > 1 + CLEAR_CHANGE else "about as well"
    return comparison, f"On an event left out of the fit, the calibrated model matches {match}: {figures}.", doubts


def _period(result: Calibration) -> list[str]:
    if not result.events:
        return []
    first, last = min(e.frames[0, TIME] for e in result.events), max(e.frames[-1, TIME] for e in result.events)
    return [f"The events lie between {moment(first)} and {moment(last)}."]


def _changes(result: Calibration) -> str:
    if not result.events:
        return finding(
            "The data was steady", f"Steady data cannot pin a machine's constants down. {_NEEDED}", grave=True
        )
    events = "One event" if len(result.events) == 1 else f"{len(result.events)} events"
    pinned = [constant for constant in result.constants if constant.pinned]
    if not pinned:
        return finding(f"{events} pinned down none of the constants", f"All keep their values. {_NEEDED}", grave=True)
    largest = sorted(pinned, key=lambda c: -abs(c.after - c.before) / (c.before or c.after or 1))[:NAMED_CHANGES]
    changes = ", ".join(f"{_symbol(c.name)} from {c.before:.3g} to {c.after:.3g}" for c in largest)
    rest = " The others keep their values." if len(pinned) < len(result.constants) else ""
    title = f"{events} pinned down {len(pinned)} of {len(result.constants)} constants"
    return finding(title, escape(f"Largest changes: {changes}.{rest}"))


def _events(result: Calibration) -> str:
    if not result.events:
        return ""
    rate, rows = result.before.pmu.rate, []
    for event in result.events:
        start, missing = event.frames[0, TIME], np.isnan(event.frames[:, TIME + 1]).mean()
        is_check = result.left_out and (event.log, start) == (
            result.left_out[0].log,
            result.left_out[0].frames[0, TIME],
        )
        length, use = f"{len(event.frames) / rate:.1f} s", "fit; left out for the check" if is_check else "fit"
        rows.append([event.log, moment(start), length, f"{100 * missing:.0f} %", use])
    return "<h2>Events</h2>" + boxed(table(["Log", "Start", "Length", "Missing", "Use"], rows))


def _constants(constants: list[Constant]) -> str:
    rows = [
        [
            _symbol(c.name) + (" (s)" if c.name[0] in "HT" else ""),
            f"{c.before:.4g}",
            f"{c.after:.4g}",
            _figure(c.half_width, 2),
            "none"
            if c.after == c.before
            else f"{100 * (c.after / c.before - 1):+.1f}\u00a0%"
            if c.before
            else "from 0",
            "yes" if c.pinned else "no",
        ]
        for c in constants
    ]
    legend = (
        "Per unit on the machine's rating. The ± column is the uncertainty of “after”, at 95 % confidence. "
        "A constant that the data did not pin down "
        "keeps its value and the unit file's uncertainty: this report does not validate it."
    )
    header = ["Constant", "Before", "After", "±", "Change", "Pinned"]
    return "<h2>Constants</h2>" + boxed(table(header, rows)) + paragraphs([legend], "aside") if rows else ""


def _played_in(result: Calibration, comparison: Comparison) -> tuple[Page, str]:
    (event, inputs, *played), mva = comparison, phasor_machine(result.after).rated_mva
    source = f"{event.log}, from {moment(inputs.time[0])}. " + (
        "“After” is a fit to the other events only, so its constants differ from those above, which use all."
        if result.left_out
        else "This event was fitted, so the match flatters the new constants."
    )
    time = inputs.time - inputs.time[0]
    rows, plots, columns = [], [], {"time": time, "voltage": inputs.magnitude}
    for part, title, unit in ((np.real, "Active power P", "MW"), (np.imag, "Reactive power Q", "Mvar")):
        rows.append([title, *(f"{_figure(mva * part(inputs.rms(power)))} {unit}" for power in played)])
        columns[unit] = mva * part(inputs.power)
        for when, power in zip(("before", "after"), played, strict=True):
            columns[f"{unit} {when}"] = mva * part(power)
            columns[f"{unit} difference {when}"] = mva * part(inputs.difference(power))
        plots.append(time_plot(title, unit, [Curve("Measured", 0, unit, GREY, None), *_pair(unit)], 260))
        plots.append(time_plot(f"{title}: model − measured", unit, _pair(f"{unit} difference")))
    plots.append(time_plot("Voltage that was played in", "pu", [Curve("Voltage", 0, "voltage", INK)]))
    period = 0.0, float(time[-1])
    page = Page(period, _eventful(time, inputs.power))
    page.source(Drawable([(period, columns)], max(BRIDGED_S, 2.5 / result.before.pmu.rate)))
    return page, "".join(
        [
            f"<h2>Play-in on {'the event left out' if result.left_out else 'a fitted event'}</h2>",
            paragraphs([source]),
            table([f"RMS difference over {time[-1]:.1f} s", "Before", "After"], rows),
            zooming("".join(plots)),
            "<h2>How the play-in was done</h2>",
            paragraphs(_method(inputs)),
        ]
    )


def _pair(name: str) -> list[Curve]:
    return [Curve("Before", 0, f"{name} before", ORANGE, "6px,3px"), Curve("After", 0, f"{name} after", BLUE)]


def _eventful(time: Array, power: play_in.Phasors) -> tuple[float, float]:
    """From a second before the power leaves its first value, for ten seconds."""
    departure = np.nan_to_num(np.abs(power - power[0]))
    start = max(time[np.argmax(departure >= 0.3 * departure.max())] - 1, 0)
    return float(start), float(min(start + 10, time[-1]))


def _method(inputs: play_in.Measured) -> list[str]:
    governor, exciter = (
        ", ".join(f"{lag:g}" for lag in lags) for lags in (play_in.GOVERNOR_LAGS_S, play_in.EXCITER_LAGS_S)
    )
    field = (
        f"No field voltage was measured, so it is a constant plus lags of {exciter} s "
        "from the terminal voltage, with a ceiling."
        if inputs.field is None
        else "The field voltage is the measured one."
    )
    hidden = "D" if inputs.field is not None else "D, xd and T′d0"
    return [
        "The measured voltage magnitude and angle drive the machine's equations from a steady start, and P and Q at "
        "the PMU come out. The voltage's noise passes into them, so even true constants leave a difference; "
        f"to lessen that, the difference is averaged over {play_in.AVERAGE_S:g} s before its RMS is taken. "
        f"Frames bridged by straight lines and not scored: {inputs.lost} missing, {inputs.spikes} taken for spikes.",
        f"The unit's governor and exciter are not modelled. The mechanical torque is a constant plus lags of "
        f"{governor} s from the speed. {field} "
        "These stand-ins have bounded gains, and are fitted to this event in the same way for "
        f"“before” and “after”. They can make up for errors in {hidden}, so the plots do not confirm those, and this "
        "report validates no governor, exciter or stabiliser.",
    ]


def _record(unit: Unit, bus: int | None, machine_id: str) -> str:
    try:
        record = dyr_record(unit, 1 if bus is None else bus, machine_id)
    except InputError as error:
        return "<h2>PSS/E record</h2>" + paragraphs([f"{error}."])
    advice = (
        f"The constants are per unit on {phasor_machine(unit).rated_mva:g} MVA, which must be the generator's MBASE. "
        "The stator resistance (ZR) and the source reactance (ZX) go in the .raw file."
    )
    placeholder = " Replace the bus number and the machine ID with those of your case." if bus is None else ""
    return f"<h2>PSS/E record</h2><pre>{escape(record)}</pre>" + paragraphs([advice + placeholder])


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)


def _figure(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")
