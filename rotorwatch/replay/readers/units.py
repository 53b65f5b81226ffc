"""The units of a log's columns: stated, or the only ones that are physically possible."""

import math

import numpy as np

from rotorwatch.devices.machines.unit import phasor_machine, pmu_bases
from rotorwatch.devices.quantities import Array
from rotorwatch.replay.readers.names import Column, words
from rotorwatch.replay.readers.source import Source, ask

VOLTAGE_TOLERANCE = 0.2
MAX_LOAD_PU = 2.0
MIN_POWER_PU = 0.02

_CHOICES = {
    "voltage_unit": ("V", "kV", "pu"),
    "current_unit": ("A", "kA", "pu"),
    "angle_unit": ("deg", "rad"),
    "power_unit": ("W", "kW", "MW", "pu"),
}
_MEGAWATTS = {"W": 1e-6, "kW": 1e-3, "MW": 1.0}


def typical(values: Array) -> float:
    """Drop-outs are often written as zeros."""
    usable = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(usable)) if len(usable) else math.nan


def stated(source: Source, key: str, columns: list[Column]) -> str:
    if given := getattr(source.mapping, key):
        return str(given)
    units = {column.unit for column in columns} - {""}
    if len(units) > 1 or not units <= set(_CHOICES[key]):
        names = ", ".join(map(str, columns))
        raise source.error(f"the units of {names} differ or do not suit them; {ask(key, *_CHOICES[key])}")
    return units.pop() if units else ""


def _only(source: Source, key: str, column: Column, size: float, possible: list[str]) -> str:
    if len(possible) != 1:
        rated = source.unit and source.unit.reads_phasors
        cause = "no unit file's rating is there to tell it by" if not rated else "the rating does not settle it"
        raise source.error(
            f"column {column} has no unit, is typically {size:.4g}, and {cause}; "
            + ask(key, *(possible or _CHOICES[key]))
        )
    source.note(f"column {column} has no unit and is read in {possible[0]}, which alone suits the unit's rating")
    return possible[0]


def _bases(source: Source) -> tuple[float, float, float]:
    """kV line to neutral, A and MVA; NaN without a rating."""
    if not (source.unit and source.unit.reads_phasors):
        return math.nan, math.nan, math.nan
    kilovolts, amperes = pmu_bases(source.unit)
    return kilovolts, abs(amperes), phasor_machine(source.unit).rated_mva


def _base_kv(source: Source) -> float:
    if source.mapping.base_kv:
        return source.mapping.base_kv / math.sqrt(3)
    if math.isnan(kilovolts := _bases(source)[0]):
        raise source.error(f"values are per unit; {ask('base_kv', 'KV')}, line to line")
    source.note(f"1 pu of voltage is taken as the unit's {kilovolts * math.sqrt(3):g} kV; if it is not, set base_kv")
    return kilovolts


def _base_mva(source: Source, column: Column) -> float:
    if not source.mapping.base_mva:
        raise source.error(
            f"column {column} is per unit, on the machine's or the system's base; {ask('base_mva', 'MVA')}"
        )
    return source.mapping.base_mva


def voltage_scale(source: Source, columns: list[Column], size: float, by_power: bool) -> tuple[float, float]:
    """(factor to kV line to neutral, degrees to add)."""
    rated, column, between = _bases(source)[0], columns[0], source.mapping.line_to_line
    scales = {"V": 1e-3, "kV": 1.0}

    def near(kilovolts: float) -> bool:
        return abs(kilovolts / rated - 1) < VOLTAGE_TOLERANCE

    if not (unit := stated(source, "voltage_unit", columns)):
        possible = [name for name, scale in scales.items() if near(size * scale) or near(size * scale / math.sqrt(3))]
        unit = _only(source, "voltage_unit", column, size, possible + ["pu"] * near(size * rated))
    scale = _base_kv(source) if unit == "pu" else scales[unit]
    if between is None and column.phase == "AB":
        between = "phasor"
    elif between is None and unit != "pu" and (column.phase == "LL" or near(size * scale / math.sqrt(3))):
        if not by_power:
            raise source.error(
                f"column {column} is line to line, and its angle could be that of Va or, 30° ahead, of Vab; "
                f"{ask('line_to_line', 'magnitude', 'phasor')} respectively"
            )
        between = "magnitude"
    if between:
        source.note(f"column {column} is line to line, at the angle of {'Vab' if between == 'phasor' else 'Va'}")
    return scale / (math.sqrt(3) if between and unit != "pu" else 1), -30.0 * (between == "phasor")


def current_scale(source: Source, columns: list[Column], size: float) -> float:
    """To amperes. A small current is always possible, so only a large one settles its unit."""
    if not (unit := stated(source, "current_unit", columns)):
        rated = _bases(source)[1]
        possible = [name for name, scale in (("A", 1), ("kA", 1e3)) if size * scale < MAX_LOAD_PU * rated]
        unit = _only(source, "current_unit", columns[0], size, possible + ["pu"] * (size < 20))
    if unit == "pu":
        return _base_mva(source, columns[0]) * 1e3 / (3 * _base_kv(source))
    return 1e3 if unit == "kA" else 1.0


def power_scale(source: Source, columns: list[Column], size: float) -> float:
    """To MW, of all three phases."""
    if not (unit := stated(source, "power_unit", columns)):
        rated, base = _bases(source)[2], source.mapping.base_mva
        possible = [name for name, scale in _MEGAWATTS.items() if MIN_POWER_PU < size * scale / rated < MAX_LOAD_PU]
        if size < 20 and not (base and possible == [] and MIN_POWER_PU < size * base / rated < MAX_LOAD_PU):
            raise source.error(
                f"column {columns[0]} has no unit, and is typically {size:.4g}; {ask('power_unit', 'MW', 'pu')}, "
                "the latter with --log base_mva=MVA"
            )
        unit = _only(source, "power_unit", columns[0], size, possible + ["pu"] * (size < 20))
    return _base_mva(source, columns[0]) if unit == "pu" else _MEGAWATTS[unit]


def angle_scale(source: Source, columns: list[Column], angles: list[Array], time: Array, frequency: Array) -> float:
    """To degrees. The voltage's angle comes first."""
    unit = stated(source, "angle_unit", columns)
    if not source.mapping.angle_unit:
        inferred, reason = _infer_angle_unit(angles, time, frequency)
        if not unit:
            if not inferred and columns[0].usually_degrees and math.tau < max(map(typical, angles)) <= 360:
                inferred, reason = "deg", "the tool that names columns so writes degrees"
            if not (unit := inferred):
                raise source.error(f"column {columns[0]} has no unit; {ask('angle_unit', 'deg', 'rad')}")
            source.note(f"the angles have no unit and are read in {unit}, since {reason}")
        elif inferred != unit and (doubt := _doubt(columns[0], unit, angles, reason)):
            raise source.error(
                f"column {columns[0]} is marked as {unit}, but the angles seem not to be, since {doubt}; "
                + ask("angle_unit", "deg", "rad")
            )
    return 1.0 if unit == "deg" else 180 / math.pi


def _doubt(column: Column, unit: str, angles: list[Array], evidence: str) -> str:
    """Why angles that nothing shows to be in their stated unit cannot be taken so. `evidence` is for the other unit."""
    sizes = [np.abs(angle[np.isfinite(angle)]) for angle in angles]
    if unit == "deg":
        return evidence if all((size < 1.001 * math.tau).all() for size in sizes) else ""
    # Unwrapped radians outgrow a turn, but start within one. GSF writes "Rads" on any angle that has no unit.
    judged = slice(None if "rads" in words(column.name).split() else 1)
    return evidence or ("they exceed 2π" if any((size[judged] > 1.001 * math.tau).any() for size in sizes) else "")


def _infer_angle_unit(angles: list[Array], time: Array, frequency: Array) -> tuple[str, str]:
    largest = max(np.abs(angle[np.isfinite(angle)]).max(initial=0) for angle in angles)
    jumps = np.abs(np.concatenate([np.diff(angle) for angle in angles]))
    for unit, turn in (("deg", 360.0), ("rad", math.tau)):
        if 0.49 * turn < largest < 1.001 * turn and (np.abs(jumps / turn - 1) < 0.02).any():
            return unit, "they wrap at a whole turn"
    slip = (frequency[1:] - (50 if typical(frequency) < 55 else 60)) * np.diff(time)
    turned = np.diff(angles[0])
    usable = np.isfinite(slip + turned) & (np.abs(np.diff(time)) < 0.25) & (np.abs(slip) < 0.1)
    slip, turned = slip[usable], turned[usable]
    if np.abs(slip).sum() > 0.005:
        for unit, turn in (("deg", 360.0), ("rad", math.tau)):
            if 0.5 < (slip @ turned) / (slip @ slip) / turn < 2:
                return unit, "they turn as the frequency says"
    # Unwrapped radians grow large too, but those of voltage and current stay together.
    if largest <= 360 and typical(angles[0] - angles[-1]) > 1.5 * math.tau:
        return "deg", "they lie too far apart for radians"
    return "", ""
