"""From a machine's dynamics record and the load flow to the text of its unit file."""

import json
import math
import textwrap
import tomllib
from typing import Any, NamedTuple

import numpy as np

from rotorwatch.devices.importers.dyr import CONSTANTS, model_of, why_unsupported
from rotorwatch.devices.importers.raw import Case, positive
from rotorwatch.devices.importers.records import Record
from rotorwatch.devices.importers.step_up import step_up
from rotorwatch.devices.machines.region import capability_region, contains, steady_phasors
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.errors import InputError
from rotorwatch.files import convert

OVERLOAD = 1.1  # a larger output, over MBASE, contradicts it
MAX_H = 100.0
_IMPEDANCES = ("ra", "xl", "xd", "xq", "xd1", "xq1", "xd2")
_COMMENTS = {
    "rated_kv": "line to line: the bus's base",
    "H": "s",
    "ra": "ZR of the raw file",
    "xd1": "x'd",
    "xd2": 'x", on both axes',
    "Td10": "T'd0, s",
    "high_kv": "the PMU is on this side",
    "tap": "as in the load flow; check it against the tap in use",
    "rate": "frames/s; it must be the PMU's",
}


class Options(NamedTuple):
    frequency_hz: float
    rate: float
    high_side: bool = False


class Imported(NamedTuple):
    unit: Unit
    text: str
    notes: list[str]


class InfiniteBusRecord(InputError):
    """Not a machine at all, so leaving it out is no failure."""


def machine_key(record: Record) -> tuple[int, str]:
    return record.whole(0, "the bus number"), record.text(2).upper()


def import_unit(record: Record, case: Case, options: Options) -> Imported:
    """Raises InputError with the reason why this record gives no unit."""
    model, (bus, identifier) = model_of(record), machine_key(record)
    constants, notes = _constants(record, model), list[str]()
    found = [other for other in case.generators[bus] if other.text(1, "1").upper() == identifier]
    if len(found) != 1:
        raise InputError(f"the raw file has {len(found)} generators with this bus and ID; check that the files match")
    generator, at = found[0], case.mbase_index
    if not options.high_side and generator.number(at + 4, "XT", 0):
        raise InputError(
            f"{generator.place}: the generator record includes its step-up transformer, so the terminal kV is unknown; "
            "use --high-side"
        )
    mbase = positive(generator, at, "MBASE", case.system_mva)
    if not generator.text(at):
        notes.append(f"the raw file gives no MBASE, so it is the system base, {mbase:g} MVA")
    constants["ra"] = generator.number(at + 1, "ZR", 0)
    if model == "GENCLS":
        constants["xd1"] = generator.number(at + 2, "ZX, which is the x′d of GENCLS,")
    elif abs((zx := generator.number(at + 2, "ZX", 1)) - constants["xd2"]) > 0.005 * constants["xd2"]:
        notes.append(f"X″ is {constants['xd2']:g} in the dyr file but ZX is {zx:g} in the raw file; X″ is used")
    if constants.get("S10") == 0 and constants["S12"]:
        notes.append(f"S(1.0) is 0, so S(1.2) = {constants['S12']:g} is not used and there is no saturation")
    power = complex(generator.number(2, "PG", 0), generator.number(3, "QG", 0))
    if not case.in_service(generator):
        power = 0
        notes.append("it is out of service in the load flow, so its rating could not be checked")
    mva = _rating(mbase, power, constants["H"] if model == "GENCLS" else 0, notes)
    for key in constants:
        constants[key] *= mva / mbase if key in _IMPEDANCES else mbase / mva if key in ("H", "D") else 1
    ratings = {"rated_mva": mva, "rated_kv": case.kilovolts(bus), "frequency_hz": options.frequency_hz}
    tables: dict[str, dict[str, Any]] = {
        "machine": {"model": "classical" if model == "GENCLS" else model.lower(), **ratings, **constants}
    }
    if options.high_side:
        tables["transformer"] = step_up(case, bus, generator, mva, notes)
    elif ratings["rated_kv"] > 40:
        notes.append(f"its bus is at {ratings['rated_kv']:g} kV, above any stator's; the PMU must measure at that bus")
    body = _toml(f"gen-{bus}-{identifier}", tables | {"pmu": {"rate": options.rate}})
    unit = convert(tomllib.loads(body), Unit, "cannot be a real machine").with_defaults()
    if power:
        voltage = positive(case.bus(bus), 8 if case.revision == 30 else 7, "VM", 1)
        notes += _outside_region(unit, voltage, power / mva)
    title = f"{model} at bus {bus} ({case.bus(bus).text(1)}), ID {identifier}, from PSS/E data. Per unit on rated_mva."
    lines = [line for text in (title, *(f"Note: {note}." for note in notes)) for line in _comment(text)]
    return Imported(unit, "\n".join([*lines, body]), notes)


def _constants(record: Record, model: str) -> dict[str, float]:
    if reason := why_unsupported(model):
        raise InputError(f"{reason}; {', '.join(CONSTANTS)} are imported")
    keys = CONSTANTS[model]
    if len(record.fields) != 3 + len(keys):
        raise InputError(
            f"has {max(len(record.fields) - 3, 0)} constants after its ID, and needs {len(keys)}; "
            "check for a missing / or decimal commas"
        )
    constants = {key: record.number(index, key) for index, key in enumerate(keys, 3)}
    if constants["H"] == 0:
        if model == "GENCLS":
            raise InfiniteBusRecord("H = 0 is an infinite bus, which has no rotor to estimate")
        raise InputError("H = 0 is an infinite bus, which only GENCLS can be; give the inertia")
    return constants


def _rating(mbase: float, power: complex, inertia: float, notes: list[str]) -> float:
    """MBASE, unless it is only a base for the arithmetic: the region and the noise are per unit of a real rating."""
    if abs(power) > OVERLOAD * mbase:
        reason = f"the load flow has it at {abs(power):.0f} MVA"
    elif inertia > MAX_H:
        reason = f"H = {inertia:g} s is that of a whole area"
    else:
        return mbase
    # Under-excited, a machine can absorb only about half of its rating.
    least = max(abs(power) / 0.9, -power.imag / 0.5, mbase * inertia / MAX_H)
    step = 10.0 ** (math.floor(math.log10(least)) - 1)
    mva = math.ceil(least / step) * step
    notes.append(
        f"MBASE = {mbase:g} MVA is not its rating, as {reason}; the constants are moved to an assumed {mva:g} MVA, "
        "which is the same machine in ohms and joules, and tm_pu is on that base"
    )
    return mva


def _outside_region(unit: Unit, voltage: float, power: complex) -> list[str]:
    machine = phasor_machine(unit)
    with np.errstate(all="ignore"):
        current, flux = steady_phasors(machine, np.array(power), voltage)
        if not np.isfinite(flux):
            return ["the load flow gives it no steady state; check VM, PG, QG and the saturation"]
        if contains(capability_region(machine, unit.region), current, flux):
            return []
    point = f"id = {current.real:.2f}, iq = {current.imag:.2f}, ed2 = {flux.real:.2f}, eq2 = {flux.imag:.2f}"
    return [f"the load flow has {point}, outside the default region; give a [region] round it before designing"]


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 118, initial_indent="# ", subsequent_indent="#   ")


def _toml(name: str, tables: dict[str, dict[str, Any]]) -> str:
    lines = [f"name = {json.dumps(name, ensure_ascii=False)}".replace("\x7f", r"\u007f")]
    for table, settings in tables.items():
        lines += ["", f"[{table}]"]
        for key, value in settings.items():
            line = f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value + 0.0:.9g}"
            lines.append(f"{line:23} # {_COMMENTS[key]}" if key in _COMMENTS else line)
    return "\n".join(lines) + "\n"
