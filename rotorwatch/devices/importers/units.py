"""From a machine's dynamics record and the load flow to the text of its unit file."""

import json
import math
import re
import textwrap
import tomllib
from typing import Any, NamedTuple

import msgspec
import numpy as np

from rotorwatch.devices.importers.dynamics import ModelRecord, Sheet, without_rotor_angle
from rotorwatch.devices.importers.habits import plainly
from rotorwatch.devices.importers.raw import Case
from rotorwatch.devices.importers.records import Record
from rotorwatch.devices.importers.step_up import step_up
from rotorwatch.devices.machines.region import capability_region, contains, doubts, steady_phasors
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.errors import InputError

OVERLOAD = 1.1  # a larger output, over MBASE, contradicts it
MAX_H = 100.0
_IMPEDANCES = ("ra", "xl", "xd", "xq", "xd1", "xq1", "xd2", "xq2")
_PER_CURRENT = ("Kis", "Kw")  # these multiply a current, so change with the base as an impedance does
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


class NoRotor(InputError):
    """There is nothing to estimate, so leaving it out is no failure."""


def import_unit(record: ModelRecord, case: Case, options: Options) -> Imported:
    """Raises InputError with the reason why this record gives no unit."""
    sheet, (bus, identifier) = _sheet(record), record.key
    generator, notes = case.generator(bus, identifier), [*case.notes, *sheet.notes]
    if not options.high_side and generator.number(case.layout.mbase + 4, "XT", 0):
        raise InputError(
            f"{generator.place}: the generator record includes its step-up transformer, so the terminal kV is unknown; "
            "use --high-side"
        )
    base, constants = _base(sheet, case, generator, notes), _with_impedance(sheet, case, generator, notes)
    power = complex(generator.number(2, "PG", 0), generator.number(3, "QG", 0))
    if not case.in_service(generator):
        power = 0
        notes.append("it is out of service in the load flow, so its rating could not be checked")
    mva = _rating(base, power, constants["H"] if sheet.model == "classical" else 0, notes)
    for key in constants:
        constants[key] *= mva / base if key in _IMPEDANCES + _PER_CURRENT else base / mva if key in ("H", "D") else 1
    kilovolts = case.kilovolts(bus)
    if sheet.kilovolts and not options.high_side and not math.isclose(sheet.kilovolts, kilovolts, rel_tol=0.005):
        notes.append(
            f"its bus is at {sheet.kilovolts:g} kV in the dyd file but {kilovolts:g} kV in the raw file, "
            "which is used; check that the files match"
        )
    ratings = {"rated_mva": mva, "rated_kv": kilovolts, "frequency_hz": options.frequency_hz}
    curve = {"curve": sheet.curve} if sheet.curve else {}
    tables: dict[str, dict[str, Any]] = {"machine": {"model": sheet.model, **ratings, **constants, **curve}}
    if options.high_side:
        tables["transformer"] = step_up(case, bus, generator, mva, notes)
    elif kilovolts > 40:
        notes.append(f"its bus is at {kilovolts:g} kV, above any stator's; the PMU must measure at that bus")
    body = _toml(f"gen-{bus}-{identifier}", tables | {"pmu": {"rate": options.rate}}, _key_comments(sheet))
    unit = _checked(tomllib.loads(body))
    notes += doubts(phasor_machine(unit))
    if power:
        notes += _outside_region(unit, case.voltage(bus), power / mva)
    title = f"{record.model} at bus {bus} ({case.bus_name(bus)}), ID {identifier}, from {record.program} data."
    title += " Per unit on rated_mva."
    lines = [line for text in (title, *(f"Note: {note}." for note in notes)) for line in _comment(text)]
    return Imported(unit, "\n".join([*lines, body]), notes)


def _sheet(record: ModelRecord) -> Sheet:
    if kind := without_rotor_angle(record.model):
        raise NoRotor(f"{kind}, which has no rotor angle")
    sheet = record.sheet()
    if sheet.constants["H"] == 0:
        if sheet.model == "classical":
            raise NoRotor("H = 0 is an infinite bus, which has no rotor to estimate")
        raise InputError("H = 0 is an infinite bus, which only GENCLS can be; give the inertia")
    return plainly(sheet)


def _base(sheet: Sheet, case: Case, generator: Record, notes: list[str]) -> float:
    """The MVA on which the constants stand."""
    if sheet.mva is None:
        mbase = case.mbase(generator)
        if sheet.kilovolts is not None:
            notes.append(f"the record has no mva=, so its constants are taken on MBASE, {mbase:g} MVA")
        if not generator.text(case.layout.mbase):
            notes.append(f"the raw file gives no MBASE, so it is the system base, {mbase:g} MVA")
        return mbase
    if not math.isclose(mbase := generator.number(case.layout.mbase, "MBASE", sheet.mva), sheet.mva, rel_tol=1e-4):
        notes.append(f"MBASE differs: it is {mbase:g} MVA, but the record's own mva={sheet.mva:g} is used")
    return sheet.mva


def _with_impedance(sheet: Sheet, case: Case, generator: Record, notes: list[str]) -> dict[str, float]:
    """PSS/E keeps ra, and a classical machine's reactance, in the load flow."""
    constants, at = dict(sheet.constants), case.layout.mbase
    if "ra" in constants:
        return constants
    constants["ra"] = generator.number(at + 1, "ZR", 0)
    if sheet.model == "classical":
        constants["xd1"] = generator.number(at + 2, "ZX, which is the x′d of GENCLS,")
    elif abs((zx := generator.number(at + 2, "ZX", 1)) - constants["xd2"]) > 0.005 * constants["xd2"]:
        notes.append(f"X″ is {constants['xd2']:g} in the dyr file but ZX is {zx:g} in the raw file; X″ is used")
    return constants


def _checked(settings: dict[str, Any]) -> Unit:
    try:
        return msgspec.convert(settings, Unit).with_defaults()
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$.")
    if limit := re.fullmatch(r"Expected `\w+`( of length)? ([<>])=? (\S+)", problem):
        table, _, key = place.rstrip("`").partition(".")
        bound = f"at most {float(limit[3]):g}" if limit[2] == "<" else "above 0" if float(limit[3]) else "0 or more"
        problem = f"{key} = {settings[table][key]:g} must be {bound}" if key else "its ID is too long for a name"
    raise InputError(f"cannot be a real machine: {problem}")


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


def _key_comments(sheet: Sheet) -> dict[str, str]:
    own_ra = {"ra": "of the dynamics file"} if "ra" in sheet.constants else {}
    return _COMMENTS | own_ra | ({"xd2": 'x"d'} if "xq2" in sheet.constants else {})


def _toml(name: str, tables: dict[str, dict[str, Any]], comments: dict[str, str]) -> str:
    lines = [f"name = {json.dumps(name, ensure_ascii=False)}".replace("\x7f", r"\u007f")]
    for table, settings in tables.items():
        lines += ["", f"[{table}]"]
        for key, value in settings.items():
            line = f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value + 0.0:.9g}"
            lines.append(f"{line:23} # {comments[key]}" if key in comments else line)
    return "\n".join(lines) + "\n"
