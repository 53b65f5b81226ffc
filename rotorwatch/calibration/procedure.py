"""A whole calibration, from logs to a new unit."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace as replace_fields

from msgspec.structs import replace

from rotorwatch.calibration import checks, verdict
from rotorwatch.calibration.events import LEAST_CHANGE, EventFinder
from rotorwatch.calibration.likelihood import Likelihood
from rotorwatch.calibration.parameters import NOISE, WIRING
from rotorwatch.calibration.result import Calibration, Stretch
from rotorwatch.calibration.search import Fit, search
from rotorwatch.calibration.signals import prepare
from rotorwatch.calibration.uncertainty import ENOUGH_EVENTS, half_widths
from rotorwatch.devices.frames import TIME
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance, Unit, phasor_machine
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike
from rotorwatch.replay.log import Log, Packets

Progress = Callable[[str], None]

ROUGHLY = 1.0  # a search that only prepares another stops when a step gains less than this
FAR = 1.6  # no data sheet is wrong by this factor
FIELD_SCALE_WITHIN = 0.15
NEEDED = (
    "Record a fault near the plant, a line trip or a load rejection, from 4 s before it to 10 s after; "
    "three or more, at different loads, are best"
)


def calibrate(
    unit: Unit, paths: Iterable[PathLike], mapping: LogMapping | None = None, progress: Progress = lambda step: None
) -> Calibration:
    """Fit the unit's constants to the events in these logs. Raises InputError if the wiring is plainly wrong."""
    if not unit.reads_phasors:
        raise InputError(
            f"{unit.name}: the infinite-bus model cannot be calibrated, since it reads no phasors; "
            "describe the machine with a model such as genrou"
        )
    finder, notes, warnings = EventFinder(unit), [], []
    for path in paths:
        log = Log(path, unit, mapping)
        finder.read(str(path), _showing(log, progress))
        notes += [f"{path}: {note}" for note in log.notes]
        if log.recording and log.recording.unit != unit.name:
            warnings.append(f"{path}: is a recording of {log.recording.unit}, and the unit file is for {unit.name}")
    result = calibrate_on(unit, finder, progress)
    return replace_fields(result, notes=notes + result.notes, warnings=warnings + result.warnings)


def _showing(log: Log, progress: Progress) -> Iterator[Packets]:
    progress(f"Reading {log.path}")
    shown = 0
    for packets in log:
        if shown < (tenths := int(10 * log.fraction_read)) < 10:
            progress(f"Reading {log.path}: {10 * (shown := tenths)} %")
        yield packets


def calibrate_on(unit: Unit, finder: EventFinder, progress: Progress = lambda step: None) -> Calibration:
    """The same, for logs that a finder has read."""
    events, doubts = finder.events, list(finder.contradictions)
    if not finder.usable:
        raise InputError("; ".join(["the logs hold no two seconds of usable frames of a running machine", *doubts]))
    notes = [f"{finder.spoilt} frames were passed over as flagged, impossible, frozen or spikes"] * bool(finder.spoilt)
    if not events:
        steady = f"the logs are steady: P, Q and |V| never move by {LEAST_CHANGE:g} pu, so little can be learnt"
        return _unchanged(unit, [], notes, [*doubts, f"{steady}. {NEEDED}"], bool(doubts))
    if finder.found > len(events):
        notes.append(f"of {finder.found} events, the {len(events)} largest are used")

    progress(f"Checking the wiring on {len(events)} event(s)")
    likelihood = Likelihood(unit, prepare(unit, events))
    fit, left = _fit_with_wiring(likelihood), []
    poor = checks.poorly_fitted(likelihood, fit)
    if 0 < 2 * len(poor) < len(events):
        left = [f"{_misses(events[number], size)}; that event is left out" for number, size in poor.items()]
        events = [event for number, event in enumerate(events) if number not in poor]
        likelihood = Likelihood(unit, prepare(unit, events))
        fit = _fit_with_wiring(likelihood)
    if likelihood.signals["has_angle"].any() and not checks.poorly_fitted(likelihood, fit):
        doubts += checks.turn_doubts(likelihood, fit, half_widths(likelihood, fit))

    progress("Fitting the constants")
    fit = _fit_as_wired(likelihood, fit.point)
    doubts += _fit_doubts(likelihood, fit, events)
    if doubts:
        kept = "the fit cannot be trusted, so no constant is changed, and no tolerance is below a data sheet's"
        return _unchanged(unit, events, notes, [*left, *doubts, kept], True)
    return _conclude(likelihood, fit, events, notes, left, progress)


def _all_but(likelihood: Likelihood, held: Iterable[str]) -> list[int]:
    held = set(held)
    return [index for index, name in enumerate(likelihood.parameters.names) if name not in held]


def _fit_with_wiring(likelihood: Likelihood) -> Fit:
    # The noise levels stay loose at first, or they would swell to cover the errors of the constants.
    rough = search(likelihood, checks.likeliest_turn(likelihood), _all_but(likelihood, NOISE), 10 * ROUGHLY)
    return search(likelihood, rough.point, _all_but(likelihood, ()), ROUGHLY)


def _fit_as_wired(likelihood: Likelihood, wired: Array) -> Fit:
    point = wired.copy()
    point[likelihood.parameters.indices(WIRING)] = 0
    return search(likelihood, point, _all_but(likelihood, WIRING))


def _misses(event: Stretch, size: float) -> str:
    return f"{event.log}: the model misses the event from {event.frames[0, TIME]:.1f} s by {size:.2g} pu of voltage"


def _fit_doubts(likelihood: Likelihood, fit: Fit, events: list[Stretch]) -> list[str]:
    doubts = [_misses(events[number], size) for number, size in checks.poorly_fitted(likelihood, fit).items()]
    if doubts:
        doubts.append("check the wiring, the ratings, [transformer] and the model, and that the logs are of this unit")
    values, priors = likelihood.parameters.values(fit.point), likelihood.parameters.priors
    for name in sorted({"H", "xq", "xd1"} & values.keys() - verdict.unknowable(likelihood).keys()):
        if not 1 / (2 * FAR) < (factor := values[name] / priors[name].centre) < 2 * FAR:
            doubts.append(f"{name} fits best at {values[name]:.3g}, {factor:.2g} times the unit file's; check it")
    return doubts if doubts or fit.settled else ["the search for the constants did not settle"]


def _conclude(
    likelihood: Likelihood, fit: Fit, events: list[Stretch], notes: list[str], warnings: list[str], progress: Progress
) -> Calibration:
    unit, parameters = likelihood.unit, likelihood.parameters
    pinned = verdict.pinned_widths(likelihood, fit.point, half_widths(likelihood, fit))
    notes = notes + _needs(likelihood)
    if not pinned:
        weak = "these events say no more than the unit file does, so little can be learnt"
        return _unchanged(unit, events, notes, [*warnings, f"{weak}. {NEEDED}"], False)
    held = [name for name in parameters.constants if name not in pinned]

    # Saturation, and through it xd, shares the steady angle with xq. So xq is fitted again with those held as they
    # will be written. The other constants that are not pinned stay free, lest their errors bend the pinned ones.
    fixed = [name for name in ("S10", "xd") if name in held]
    start, free = fit.point.copy(), _all_but(likelihood, [*WIRING, *fixed])
    start[parameters.indices(fixed)] = 0
    fit = search(likelihood, start, free)

    moved = verdict.moves(parameters, fit.point, pinned)
    tolerance_floor, restored = Tolerance(), held
    if ratio_doubts := checks.ratio_doubts(moved):
        warnings = [*warnings, *ratio_doubts, "so the tolerances are left as wide as a data sheet's"]
        pinned = {name: math.hypot(width, moved[name] / (1 + moved[name])) for name, width in pinned.items()}
        tolerance_floor = DATA_SHEET
    elif verdict.confirms(moved, pinned):
        restored = parameters.constants
        pinned = {name: math.hypot(width, moved[name]) for name, width in pinned.items()}
        notes.append("the events agree with the unit file's constants, so only the tolerances are new")

    def unit_at(point: Array) -> Unit:
        point = point.copy()
        point[parameters.indices(restored)] = 0
        machine = verdict.rounded_machine(parameters, point, phasor_machine(unit))
        return replace(
            unit, machine=machine, tolerance=verdict.widest(verdict.tolerance(unit, pinned), tolerance_floor)
        )

    after, left_out = unit_at(fit.point), None
    if len(events) > 1:
        progress("Fitting again without the last event")
        left_out = events[-1], unit_at(search(likelihood.without([len(events) - 1]), fit.point, fit.free).point)
    if len(events) < ENOUGH_EVENTS:
        notes.append(f"with {len(events)} event(s) the tolerances are kept wide; three or more would narrow them")
    if "xq" in held:
        warnings = [*warnings, f"xq, which sets the steady angle, is not pinned down. {NEEDED}"]
    constants = verdict.constants(unit, phasor_machine(after), pinned)
    warnings = warnings + [
        f"{c.name} has moved from {c.before:g} to {c.after:g}, further than a data sheet is usually wrong; check it"
        for c in constants
        if not 1 / FAR < c.after / c.before < FAR
    ]
    scale_notes, scale_warnings = _field_scales(unit, parameters.values(fit.point))
    return Calibration(unit, after, constants, events, left_out, notes + scale_notes, warnings + scale_warnings)


def _needs(likelihood: Likelihood) -> list[str]:
    needs = verdict.unknowable(likelihood)
    return [
        f"{', '.join(name for name in needs if needs[name] == need)} cannot be found without {need}"
        for need in dict.fromkeys(needs.values())
    ]


def _field_scales(unit: Unit, values: dict[str, float]) -> tuple[list[str], list[str]]:
    scales = {name: values[key] for name in ("voltage", "current") if (key := f"field_{name}_scale") in values}
    notes = [f"the measured field {name} is used; 1 as read is {scale:.3g} pu" for name, scale in scales.items()]
    if unit.pmu.field_voltage and abs(scales.get("voltage", 1) - 1) > FIELD_SCALE_WITHIN:
        return notes, [f"the filter takes the field voltage as per unit; divide efd_base by {scales['voltage']:.3g}"]
    return notes, []


def _unchanged(unit: Unit, events: list[Stretch], notes: list[str], warnings: list[str], doubted: bool) -> Calibration:
    stated = verdict.stated_tolerance(unit)
    after = replace(unit, tolerance=verdict.widest(stated, DATA_SHEET) if doubted else stated)
    return Calibration(unit, after, verdict.constants(after, phasor_machine(unit), {}), events, None, notes, warnings)
